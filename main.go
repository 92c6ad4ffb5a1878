// Nearside is a caching NFS gateway: it serves a distant home at local speed,
// and keeps working while the link is down.
package main

import (
	"os"

	"github.com/nearside/nearside/appliance"
)

func main() { os.Exit(appliance.Main(os.Args[1:])) }
