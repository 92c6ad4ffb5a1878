package nfs3

import (
	"slices"
	"strings"
	"testing"

	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/internal/nfs3wire"
	"github.com/nearside/nearside/internal/xdr"
	"github.com/nearside/nearside/remote"
)

var fakeDir = object{handle: "top"}.named(remote.File{Attr: fakeAttr}).Handle

func entry(name string, cookie uint32) []byte {
	return append(xdr.AppendString(words(1, 0, 42), name), words(0, cookie)...)
}

func plusEntry(name string, cookie uint32, attr fsys.Attr, handle string) []byte {
	b := xdr.AppendBool(nfs3wire.AppendPostOpAttr(entry(name, cookie), attr, 0), handle != "")
	if handle == "" {
		return b
	}
	return xdr.AppendString(b, handle)
}

func wholeEntry(name string, cookie uint32) []byte { return plusEntry(name, cookie, fakeAttr, "file") }

const fakeCookieVerifier = 99

func pageOf(last bool, entries ...[]byte) []byte {
	return slices.Concat(words(0, 0, 0, fakeCookieVerifier), slices.Concat(entries...), xdr.AppendBool(words(0), last))
}

func listNames(t *testing.T, f *fake) (string, error) {
	var listed []string
	err := connect(t, f.Server).List(t.Context(), anyone, fakeDir, func(page []remote.Entry) error {
		for _, e := range page {
			if listed = append(listed, e.Name); e.File != (remote.File{Handle: fakeFile, Attr: fakeAttr}) {
				t.Errorf("%q is %+v", e.Name, e.File)
			}
		}
		return nil
	})
	return strings.Join(listed, " "), err
}

func wantListing(t *testing.T, f *fake, want string) {
	t.Helper()
	if got, err := listNames(t, f); err != nil || got != want {
		t.Fatalf("listed %q, %v; want %q", got, err, want)
	}
}

// lookUpFile finds every name but "gone", without attributes.
var lookUpFile = on(nfs3wire.ProcLookup, func(c fakeCall) []byte {
	if c.handle(); c.String(fsys.MaxNameLen) == "gone" {
		return status(nfs3wire.StatusNoEnt)
	}
	return found("file")
})

func TestListingDropsBadNames(t *testing.T) {
	var entries [][]byte
	for _, name := range []string{".", "..", "", "a/b", "../x", "nul\x00", strings.Repeat("n", 256), "\xffgood"} {
		entries = append(entries, wholeEntry(name, 1))
	}
	f := startFake(t, on(nfs3wire.ProcReadDirPlus, always(pageOf(true, entries...))))
	wantListing(t, f, "\xffgood")
	wantCalls(t, f, nfs3wire.ProcGetAttr, 0)
}

func TestListingFetchesWhatIsMissing(t *testing.T) {
	wantListing(t, startFake(t, firstOf(lookUpFile, on(nfs3wire.ProcReadDirPlus, always(pageOf(true,
		plusEntry("no-attributes", 1, fsys.Attr{}, "file"),
		plusEntry("no-handle", 2, fakeAttr, ""),
		plusEntry("gone", 3, fsys.Attr{}, ""),
		plusEntry("neither", 4, fsys.Attr{}, ""),
	))))), "no-attributes no-handle neither")
}

func TestListingWithoutReadDirPlus(t *testing.T) {
	f := startFake(t, firstOf(lookUpFile,
		on(nfs3wire.ProcReadDirPlus, always(status(nfs3wire.StatusNotSupp))),
		on(nfs3wire.ProcReadDir, func(c fakeCall) []byte {
			if _, cookie, verifier := c.handle(), c.Uint64(), c.Uint64(); cookie == 2 && verifier == fakeCookieVerifier {
				return pageOf(true, entry("b", 3))
			}
			return pageOf(false, entry("a", 1), entry("gone", 2))
		}),
	))
	wantListing(t, f, "a b")
	wantCalls(t, f, nfs3wire.ProcReadDirPlus, 1)
}

func TestListingRestarts(t *testing.T) {
	losingPlace := func(times int, refusal nfs3wire.Status) *fake {
		return startFake(t, on(nfs3wire.ProcReadDirPlus, func(c fakeCall) []byte {
			if c.handle(); c.Uint64() == 0 {
				return pageOf(false, wholeEntry("a", 1))
			}
			if c.count <= 2*times {
				return status(refusal)
			}
			return pageOf(true, wholeEntry("b", 2))
		}))
	}
	wantListing(t, losingPlace(maxListRestarts, nfs3wire.StatusBadCookie), "a a a a b")
	wantListing(t, losingPlace(1, nfs3wire.StatusNotDir), "a a b")
	_, err := listNames(t, losingPlace(maxListRestarts+1, nfs3wire.StatusBadCookie))
	wantError(t, err, fsys.ErrBusy)
}

func TestListingsThatDoNotEnd(t *testing.T) {
	for name, test := range map[string]struct {
		answer script
		want   error
	}{
		"empty pages": {always(pageOf(false)), errEndlessListing},
		"a cycle":     {func(c fakeCall) []byte { return pageOf(false, wholeEntry("a", uint32(1+c.count%3))) }, errEndlessListing},
		"cut short":   {always(pageOf(true, wholeEntry("a", 1))[:40]), xdr.ErrMalformed},
	} {
		t.Run(name, func(t *testing.T) {
			_, err := listNames(t, startFake(t, on(nfs3wire.ProcReadDirPlus, test.answer)))
			wantError(t, err, test.want)
		})
	}
}

func TestCreateThatFailsIsNotAdopted(t *testing.T) {
	f := startFake(t, firstOf(lookUpFile, on(nfs3wire.ProcCreate, always(status(nfs3wire.StatusIO)))))
	_, err := connect(t, f.Server).Create(t.Context(), anyone, fakeDir, "new", fsys.Spec{Kind: fsys.Regular})
	wantError(t, err, nfs3wire.StatusIO.Err())
}

func TestChangesAnsweredWithoutAttributes(t *testing.T) {
	f := startFake(t, firstOf(lookUpFile,
		on(nfs3wire.ProcCreate, always(words(0, 0, 0, 0, 0))),
		on(nfs3wire.ProcSetAttr, always(words(0, 0, 0))),
	))
	h, want := connect(t, f.Server), remote.File{Handle: fakeFile, Attr: fakeAttr}
	if got, err := h.Create(t.Context(), anyone, fakeDir, "new", fsys.Spec{Kind: fsys.Regular}); err != nil || got != want {
		t.Errorf("Create: %+v, %v", got, err)
	}
	if got, err := h.SetAttr(t.Context(), anyone, fakeFile, fsys.Change{}); err != nil || got != want {
		t.Errorf("SetAttr: %+v, %v", got, err)
	}
	if _, err := h.Create(t.Context(), anyone, fakeDir, "gone", fsys.Spec{Kind: fsys.Regular}); nfs3wire.StatusOf(err) != nfs3wire.StatusIO {
		t.Errorf("a create that ran passes for a success or a refusal: %v", err)
	}
}
