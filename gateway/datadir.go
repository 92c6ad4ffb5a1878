package gateway

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/custody"
)

// The catalog and the chunks are only right together. Someone who deletes one to
// clear the cache must not get other files' bytes, or old ones, for it.

func catalogDir(dataDir string) string { return filepath.Join(dataDir, "catalog") }
func chunksDir(dataDir string) string  { return filepath.Join(dataDir, "chunks") }

func isMissing(dir string) bool {
	_, err := os.Stat(dir)
	return errors.Is(err, fs.ErrNotExist)
}

func checkCatalogIsThere(dataDir string) error {
	if isMissing(catalogDir(dataDir)) && !isMissing(chunksDir(dataDir)) {
		return fmt.Errorf("%s is missing, and the cached data means nothing without it: put it back, or empty %s", catalogDir(dataDir), dataDir)
	}
	return nil
}

func (g *Gateway) checkChunksAreThere(dataDir string) error {
	if !isMissing(chunksDir(dataDir)) {
		return nil
	}
	kept := 0
	err := custody.EachDirty(g.catalog, func(node *catalog.Inode) {
		// A node in its first tenure may be given files before its store is open.
		keeper := node.Custody.Keeper(g.catalog.Self())
		if keeper != nil && keeper.Whole && g.catalog.Tenure().Incarnation > 1 && keeper.TenureID != g.catalog.Tenure().TenureID {
			kept++
		}
	})
	if err == nil && kept > 0 {
		err = fmt.Errorf("%s is missing, and held unsent data of %d files: put it back, or empty %s", chunksDir(dataDir), kept, dataDir)
	}
	return err
}
