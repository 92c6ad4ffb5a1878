package gateway

import (
	"slices"

	"github.com/nearside/nearside/internal/fsys"
)

// Lists of ranges are sorted and do not overlap.

// fetchAlign is the least that is fetched, so that the store holds whole blocks.
const fetchAlign = 4 << 10

func roundDown(n, unit int64) int64 { return n - n%unit }

// aligned widens r to whole blocks, but not past limit.
func aligned(r fsys.Range, limit int64) fsys.Range {
	return fsys.Range{Start: roundDown(r.Start, fetchAlign), End: min(limit, roundDown(r.End+fetchAlign-1, fetchAlign))}
}

// span is the least range that covers all of ranges.
func span(ranges []fsys.Range) fsys.Range {
	return fsys.Range{Start: ranges[0].Start, End: ranges[len(ranges)-1].End}
}

func overlap(a, b fsys.Range) bool { return a.Start < b.End && b.Start < a.End }

func without(ranges []fsys.Range, cut fsys.Range) []fsys.Range {
	if !slices.ContainsFunc(ranges, func(r fsys.Range) bool { return overlap(r, cut) }) {
		return ranges
	}
	before := within(ranges, fsys.Range{End: cut.Start})
	return append(before, within(ranges, fsys.Range{Start: cut.End, End: fsys.MaxFileSize})...)
}

func within(ranges []fsys.Range, bounds fsys.Range) (inside []fsys.Range) {
	for _, r := range ranges {
		if r = (fsys.Range{Start: max(r.Start, bounds.Start), End: min(r.End, bounds.End)}); r.Len() > 0 {
			inside = append(inside, r)
		}
	}
	return inside
}

// window is the part of buf, which holds a file's bytes from start on, for r.
func window(buf []byte, start int64, r fsys.Range) []byte { return buf[r.Start-start : r.End-start] }
