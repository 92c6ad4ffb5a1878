package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func modeOf(t *testing.T, path string) fs.FileMode {
	t.Helper()
	info, err := os.Stat(path)
	must(t, err)
	return info.Mode().Perm()
}

func TestLifeOfANode(t *testing.T) {
	path := filepath.Join(t.TempDir(), "var", "data")
	wantFind := func(want error) {
		t.Helper()
		if _, err := Find(path); !errors.Is(err, want) {
			t.Fatalf("Find: %v; want %v", err, want)
		}
	}
	wantFind(ErrNotRunning)
	dir, err := Open(path)
	must(t, err)
	wantFind(ErrNotReady)

	node := Node{NFS: "127.0.0.1:1", Admin: "127.0.0.1:2", Token: "secret"}
	must(t, dir.Publish(node))
	must(t, dir.MarkServed([]string{"/b", "/a"}))
	_, second := Open(path)
	for _, err := range []error{second, CheckFree(path)} {
		if err == nil || !strings.Contains(err.Error(), fmt.Sprintf("process %d", os.Getpid())) {
			t.Errorf("a second node got %v", err)
		}
	}
	if found, err := Find(path); err != nil || found != node {
		t.Errorf("Find = %v, %v", found, err)
	}
	if dirMode, tokenMode := modeOf(t, path), modeOf(t, filepath.Join(path, tokenFile)); dirMode != 0o700 || tokenMode != 0o600 {
		t.Errorf("the directory has mode %o and the token %o", dirMode, tokenMode)
	}

	must(t, dir.lock.Close()) // as kill -9 would
	wantFind(ErrNotRunning)
	dir, err = Open(path)
	must(t, err)
	wantFind(ErrNotReady)
	must(t, dir.MarkServed([]string{"/a", "/c"}))
	must(t, dir.Close())
	wantFind(ErrNotRunning)
	if served, err := ServedExports(path); err != nil || !slices.Equal(served, []string{"/a", "/b", "/c"}) {
		t.Errorf("ServedExports = %v, %v", served, err)
	}
}

func TestWhatAFolderMayHold(t *testing.T) {
	for _, test := range []struct{ name, content, refusal string }{
		{"nearside.json", `{"format":1,"exports":["/vms"]}`, ""},
		{"nearside.json.new", "{", ""},
		{"lost+found", "", ""},
		{"nearside.json", `{"format":2,"exports":{}}`, "has format 2"},
		{"nearside.json", "{", "is damaged"},
		{"thesis.tex", "", "not nearside's"},
	} {
		path := t.TempDir()
		must(t, os.Chmod(path, 0o755))
		must(t, os.WriteFile(filepath.Join(path, test.name), []byte(test.content), 0o600))
		dir, err := Open(path)
		if test.refusal == "" {
			must(t, err)
			must(t, dir.Close())
			continue
		}
		if err == nil || !strings.Contains(err.Error(), test.refusal) {
			t.Errorf("%v: got %v", test, err)
		}
		if entries, _ := os.ReadDir(path); len(entries) != 1 || modeOf(t, path) != 0o755 {
			t.Errorf("%v: the refused folder was changed", test)
		}
	}
}
