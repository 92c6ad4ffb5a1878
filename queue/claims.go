package queue

import (
	"github.com/nearside/nearside/internal/catalog"
	"github.com/nearside/nearside/internal/fsys"
	"github.com/nearside/nearside/tokens"
)

// object is what a token is on: one aspect of a file.
type object struct {
	file   fsys.FileID
	aspect aspect
	name   string
}

type aspect uint8

const (
	// itself is the file's existence, data, mode and owner. Changes to a
	// directory's names share it, so siblings stay independent.
	itself aspect = iota
	// location is where a directory is. All changes below it share this.
	location
	// entry is one name in a directory.
	entry
	// times are a directory's, which nothing else has to wait for.
	times
)

// claimsOf states the whole order of write-back: two updates keep their order
// if one has an exclusive claim on something that the other claims.
func claimsOf(u *catalog.Update) []tokens.Claim[object] {
	claims := make([]tokens.Claim[object], 0, len(u.Above)+8)
	claim := func(o object, exclusive bool) {
		claims = append(claims, tokens.Claim[object]{Object: o, Exclusive: exclusive})
	}
	for _, dir := range u.Above {
		claim(object{file: dir, aspect: location}, false)
	}
	for _, at := range u.Places() {
		claim(object{file: at.Dir, aspect: itself}, false)
		claim(object{file: at.Dir, aspect: entry, name: at.Name}, true)
	}
	if u.Victim != 0 {
		claim(object{file: u.Victim, aspect: itself}, true)
	}
	isDir := u.Kind == fsys.Directory
	claim(object{file: u.Object, aspect: itself}, !isDir || !onlyTimes(u))
	if isDir {
		claim(object{file: u.Object, aspect: times}, true)
	}
	if isDir && u.At.Dir != 0 {
		claim(object{file: u.Object, aspect: location}, true)
	}
	return claims
}
