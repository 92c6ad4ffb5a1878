// Report turns the output of go test -json back into that of plain go test, and
// adds what that leaves out: which tests were skipped, and why. It fails if a
// test did, or if one was skipped while CI is set.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
)

func main() {
	if err := report(os.Stdin, os.Stdout, os.Getenv("CI") != ""); err != nil {
		fmt.Fprintln(os.Stderr, "test:", err)
		os.Exit(1)
	}
}

// event is a line of go test -json. Test is empty if it is about a package.
type event struct{ Action, Package, Test, Output string }

type summary struct {
	out io.Writer
	// running holds what each unfinished test has printed, by package and test.
	running        map[string]map[string]string
	passed, failed int
	skips          []string
}

func report(in io.Reader, out io.Writer, forbidSkips bool) error {
	s := summary{out: out, running: map[string]map[string]string{}}
	anyFailure := false
	for decoder := json.NewDecoder(in); ; {
		var e event
		if err := decoder.Decode(&e); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return fmt.Errorf("read the output of go test: %w", err)
		}
		anyFailure = anyFailure || e.Action == "fail"
		if e.Test == "" {
			s.addPackageEvent(e)
		} else {
			s.addTestEvent(e)
		}
	}
	fmt.Fprintf(out, "%s%d passed, %d failed, %d skipped\n", strings.Join(s.skips, ""), s.passed, s.failed, len(s.skips))
	switch {
	case anyFailure:
		return errors.New("failed")
	case forbidSkips && len(s.skips) > 0:
		return errors.New("CI may skip nothing")
	}
	return nil
}

func (s *summary) addPackageEvent(e event) {
	if e.Output != "PASS\n" {
		fmt.Fprint(s.out, e.Output)
	}
	if e.Action == "fail" { // after a panic or a timeout, some tests never end
		tests := s.running[e.Package]
		for _, test := range slices.Sorted(maps.Keys(tests)) {
			fmt.Fprintf(s.out, "--- UNFINISHED: %s\n%s", test, tests[test])
			s.failed++
		}
	}
}

func (s *summary) addTestEvent(e event) {
	if s.running[e.Package] == nil {
		s.running[e.Package] = map[string]string{}
	}
	tests := s.running[e.Package]
	switch e.Action {
	case "output":
		if !strings.HasPrefix(e.Output, "=== ") && !strings.HasPrefix(e.Output, "--- ") {
			tests[e.Test] += e.Output
		}
		return
	case "pass":
		s.passed++
	case "fail":
		s.failed++
		fmt.Fprintf(s.out, "--- FAIL: %s\n%s", e.Test, tests[e.Test])
	case "skip":
		s.skips = append(s.skips, fmt.Sprintf("SKIPPED %s %s\n%s", e.Package, e.Test, tests[e.Test]))
	default:
		return
	}
	delete(tests, e.Test)
}
