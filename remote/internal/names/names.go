// Package names says which names a directory at home can hold.
package names

import (
	"fmt"
	"strings"

	"github.com/nearside/nearside/internal/fsys"
)

// Check refuses a name that is too long or could stand for anything but one
// entry of one directory. Names are bytes, in no particular encoding.
func Check(name string) error {
	if len(name) > fsys.MaxNameLen {
		return fmt.Errorf("name of %d bytes: %w", len(name), fsys.ErrNameTooLong)
	}
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		return fmt.Errorf("name %q: %w", name, fsys.ErrInvalid)
	}
	return nil
}
