package chunks

import (
	"iter"
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// spans is a set of offsets, as ascending ranges that are not empty and do not touch.
type spans []fsys.Range

func span(start, end int64) fsys.Range { return fsys.Range{Start: start, End: end} }

// overlap has a length of zero or less if a and b have nothing in common.
func overlap(a, b fsys.Range) fsys.Range { return span(max(a.Start, b.Start), min(a.End, b.End)) }

// after finds the first range that ends after off.
func (s spans) after(off int64) int {
	low, high := 0, len(s)
	for low < high {
		if mid := (low + high) / 2; s[mid].End > off {
			high = mid
		} else {
			low = mid + 1
		}
	}
	return low
}

func (s *spans) add(r fsys.Range) {
	if r.Len() <= 0 {
		return
	}
	first := s.after(r.Start - 1)
	last := first
	for ; last < len(*s) && (*s)[last].Start <= r.End; last++ {
		r = span(min(r.Start, (*s)[last].Start), max(r.End, (*s)[last].End))
	}
	*s = slices.Replace(*s, first, last, r)
}

func (s *spans) remove(r fsys.Range) {
	if r.Len() <= 0 {
		return
	}
	first := s.after(r.Start)
	last := first
	kept := make([]fsys.Range, 0, 2)
	for ; last < len(*s) && (*s)[last].Start < r.End; last++ {
		old := (*s)[last]
		if old.Start < r.Start {
			kept = append(kept, span(old.Start, r.Start))
		}
		if old.End > r.End {
			kept = append(kept, span(r.End, old.End))
		}
	}
	*s = slices.Replace(*s, first, last, kept...)
}

// replace makes with, which lies within r, the set's only members in r.
func (s *spans) replace(r fsys.Range, with spans) {
	s.remove(r)
	for _, part := range with {
		s.add(part)
	}
}

// within yields the parts of r that are in the set.
func (s spans) within(r fsys.Range) iter.Seq[fsys.Range] {
	return func(yield func(fsys.Range) bool) {
		if r.Len() <= 0 {
			return
		}
		for i := s.after(r.Start); i < len(s) && s[i].Start < r.End; i++ {
			if !yield(overlap(s[i], r)) {
				return
			}
		}
	}
}

// gaps yields the parts of r that are not in the set.
func (s spans) gaps(r fsys.Range) iter.Seq[fsys.Range] {
	return func(yield func(fsys.Range) bool) {
		at := r.Start
		for i := s.after(at); i < len(s) && s[i].Start < r.End; i++ {
			if s[i].Start > at && !yield(span(at, s[i].Start)) {
				return
			}
			at = s[i].End
		}
		if at < r.End {
			yield(span(at, r.End))
		}
	}
}

// clip copies the part of the set that is in r.
func (s spans) clip(r fsys.Range) spans { return slices.Collect(s.within(r)) }

func (s spans) covers(r fsys.Range) bool {
	if r.Len() <= 0 {
		return true
	}
	i := s.after(r.Start)
	return i < len(s) && s[i].Start <= r.Start && s[i].End >= r.End
}

func (s spans) touches(r fsys.Range) bool {
	i := s.after(r.Start)
	return r.Len() > 0 && i < len(s) && s[i].Start < r.End
}

func (s spans) total() (n int64) {
	for _, r := range s {
		n += r.Len()
	}
	return n
}
