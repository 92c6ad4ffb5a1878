package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/nearside/nearside/appliance/internal/human"
)

const (
	maxMistakes  = 100
	maxShownText = 400 // bytes of a key or a cause, either of which may quote the file
)

// Mistake is one thing wrong in a file.
type Mistake struct {
	Line  int    `json:"line"`
	Key   string `json:"key,omitempty"` // such as exports[0].sync_lag
	Cause string `json:"cause"`
}

// Mistakes is all that is wrong in a file, in the order of its lines.
type Mistakes struct {
	File string    `json:"file"`
	List []Mistake `json:"mistakes"`
	More bool      `json:"more,omitempty"` // the list was cut short
}

// Lines describes each mistake as "file:line: key: cause".
func (m *Mistakes) Lines() []string {
	lines := make([]string, 0, len(m.List)+1)
	for _, mistake := range m.List {
		where := fmt.Sprintf("%s:%d: ", human.Text(m.File), mistake.Line)
		if mistake.Key != "" {
			where += mistake.Key + ": "
		}
		lines = append(lines, where+mistake.Cause)
	}
	if m.More {
		lines = append(lines, human.Text(m.File)+": more mistakes follow")
	}
	return lines
}

func (m *Mistakes) Error() string { return strings.Join(m.Lines(), "\n") }

func (m *Mistakes) add(line int, key, cause string) {
	mistake := Mistake{Line: line, Key: shorten(key), Cause: shorten(cause)}
	switch {
	case slices.Contains(m.List, mistake):
	case len(m.List) == maxMistakes:
		m.More = true
	default:
		m.List = append(m.List, mistake)
	}
}

func (m *Mistakes) sort() {
	slices.SortStableFunc(m.List, func(a, b Mistake) int { return cmp.Compare(a.Line, b.Line) })
}

// shorten cuts the middle out of a long text: a cause ends with its advice.
func shorten(text string) string {
	if len(text) > maxShownText {
		text = strings.ToValidUTF8(text[:maxShownText/2]+"…"+text[len(text)-maxShownText/2:], "")
	}
	return human.Text(text)
}

// nearest returns the known word that takes the fewest edits to reach, and
// whether it is so near that it was likely meant.
func nearest(word string, known []string) (best string, likely bool) {
	word = strings.ToLower(word[:min(len(word), 64)])
	least := 0
	for _, candidate := range known {
		edits := editDistance(word, candidate)
		if len(word) >= 3 && (strings.Contains(candidate, word) || strings.Contains(word, candidate)) {
			edits = min(edits, 2)
		}
		if best == "" || edits < least {
			best, least = candidate, edits
		}
	}
	return best, least <= max(2, len(best)/3)
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
