# A node that runs as it is, without root:  go run . serve
# docs/configuration.md describes every key.

data_dir: ./data          # the cache, and the writes that are not yet at home
cache_size: 1GiB

listen:
  nfs: 127.0.0.1:12049    # to serve other machines: 0.0.0.0:2049
  portmap: off            # so clients must name the port; ESXi needs 0.0.0.0:111
  admin: 127.0.0.1:9049

exports:
  - path: /vms            # what clients mount
    # A folder plays the distant home, and the first start creates it.
    # A real one looks like nfs://filer.example.com/vol/vms
    home: dir:./home
    sync_lag: 15s         # how long a change may wait before it is sent home
    clients: [127.0.0.0/8, "::1"]
    root_squash: false    # root stays root, as hypervisors need
