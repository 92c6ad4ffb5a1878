version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - common-false-positives
    rules:
      # Nothing useful can be done when printing a message fails.
      - linters: [errcheck]
        text: Error return value of `fmt\.Fprint(f|ln)?` is not checked
      - linters: [errcheck]
        path: _test\.go
        text: Error return value of `.*Close` is not checked

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/nearside/nearside

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
