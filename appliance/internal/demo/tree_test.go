package demo

import (
	"strings"
	"testing"
)

func TestCompareFindsEveryKindOfDifference(t *testing.T) {
	dir := t.TempDir()
	files := tree{"a": []byte("one"), "sub/b": []byte("two")}
	if err := files.writeTo(dir); err != nil {
		t.Fatal(err)
	}
	if err := files.compare(dir); err != nil {
		t.Fatal(err)
	}
	for want, change := range map[string]func(tree){
		"sub/b has the wrong content": func(other tree) { other["sub/b"][2]++ },
		"a has the wrong content":     func(other tree) { other["a"] = other["a"][:2] },
		"sub/b should not be there":   func(other tree) { delete(other, "sub/b") },
		"no such file":                func(other tree) { other["c"] = nil },
	} {
		other := files.clone()
		change(other)
		if err := other.compare(dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v; want %q", err, want)
		}
	}
}
