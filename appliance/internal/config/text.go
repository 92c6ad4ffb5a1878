package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// parse turns a file's bytes into its one YAML document. It returns nil after
// noting why it cannot.
func (r *reader) parse(raw []byte) *yaml.Node {
	lines, err := decodeLines(raw)
	if err != nil {
		r.mistakes.add(1, "", err.Error())
		return nil
	}
	if !r.tidy(lines) {
		return nil
	}
	root, second, err := parseDocuments(lines)
	switch {
	case err != nil:
		r.noteSyntaxError(err, lines)
		return nil
	case root == nil:
		r.mistakes.add(1, "exports", "the file has no settings; it needs at least one export, with a path and a home")
	case second != nil:
		r.mistakes.add(second.Line, "", `a second document starts here; remove the "---" above it`)
	}
	return root
}

// decodeLines puts U+FFFD for bytes that are not text, so that they do no harm
// in a comment and are refused in a value.
func decodeLines(raw []byte) ([]string, error) {
	decoded, err := encodingOf(raw).NewDecoder().Bytes(raw)
	if err != nil {
		return nil, fmt.Errorf("the file is not text: %w", err)
	}
	// Joined files have a byte-order mark each, and DOS ends a file with ^Z.
	plain := strings.NewReplacer("\r\n", "\n", "\r", "\n", "\ufeff", "").Replace(string(decoded))
	return strings.Split(strings.TrimRight(plain, "\x1a"), "\n"), nil
}

// encodingOf goes by the byte-order mark, or else by where the zero bytes of
// the first character are, as YAML prescribes.
func encodingOf(raw []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xfe\xff"), starts("\x00"):
		return utf.UTF16(utf.BigEndian, utf.IgnoreBOM)
	case starts("\xff\xfe"), len(raw) > 1 && raw[1] == 0:
		return utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)
	default:
		return utf.UTF8
	}
}

// tidy rewrites blanks whose meaning is plain, and reports whether the lines
// are fit to parse.
func (r *reader) tidy(lines []string) bool {
	for i, line := range lines {
		content := strings.TrimLeftFunc(line, unicode.IsSpace)
		indent := line[:len(line)-len(content)]
		if content == "" || content[0] == '#' {
			lines[i] = ""
			continue
		}
		if at := strings.IndexFunc(content, func(c rune) bool { return unicode.IsControl(c) && c != '\t' }); at >= 0 {
			r.mistakes.add(i+1, keyOn(line), fmt.Sprintf("the line has the control character %U; is this a text file?", []rune(content[at:])[0]))
			return false
		}
		if strings.Contains(indent, "\t") {
			r.mistakes.add(i+1, keyOn(line), "the line is indented with a tab; YAML needs spaces")
		}
		// Text copied from a web page has no-break spaces for its blanks.
		content = strings.NewReplacer(":\u00a0", ": ", "-\u00a0", "- ", "\u00a0#", " #", "-\t", "- ").Replace(content)
		lines[i] = strings.Repeat(" ", len([]rune(indent))) + content
	}
	return len(r.mistakes.List) == 0
}

// parseDocuments returns the first two documents that are not empty.
func parseDocuments(lines []string) (first, second *yaml.Node, err error) {
	decoder := yaml.NewDecoder(strings.NewReader(maskAddresses(strings.Join(lines, "\n"))))
	for second == nil {
		var document yaml.Node
		err := decoder.Decode(&document)
		unmaskAddresses(&document)
		switch {
		case errors.Is(err, io.EOF):
			return first, nil, nil
		case err != nil:
			return nil, nil, err
		case len(document.Content) == 0 || isNull(document.Content[0]):
		case first == nil:
			first = document.Content[0]
		default:
			second = document.Content[0]
		}
	}
	return first, second, nil
}

var (
	syntaxError    = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)
	leadingKey     = regexp.MustCompile(`^[\s-]*([\w-]+)\s*[:=]`)
	startsWithStar = regexp.MustCompile(`[\s,\[]\*(\s|$|[.,:\]])`)
	colonNoSpace   = regexp.MustCompile(`^[\s-]*[\w-]+(:\S|\s*=)`)
	colonInValue   = regexp.MustCompile(`^[\s-]*[\w-]+:\s+[^\s#"'{]+:(\s|$)`)
	unclosedQuote  = regexp.MustCompile(`^[^"'#]*("[^"]*|'[^']*)$`)
)

// maxSyntaxSearch bounds the lines that are searched for a syntax error.
const maxSyntaxSearch = 1000

// noteSyntaxError finds the line at fault. The parser often names the start of
// the enclosing block instead, so look for the line after the longest start of
// the file that parses.
func (r *reader) noteSyntaxError(err error, lines []string) {
	line, cause := 1, err.Error()
	if parts := syntaxError.FindStringSubmatch(cause); parts != nil {
		cause = cause[len(parts[0]):]
		if named, err := strconv.Atoi(parts[1]); err == nil {
			line = min(named, len(lines))
		}
	}
	if len(lines) <= maxSyntaxSearch && len(strings.Join(lines, "")) <= 64*maxSyntaxSearch {
		for line = len(lines); line > 1; line-- {
			if root, _, err := parseDocuments(lines[:line-1]); err == nil && (root == nil || root.Kind != yaml.ScalarNode) {
				break
			}
		}
	}
	// "key:value" is a valid text, so the parser stumbles only on the next line.
	if line > 1 && colonNoSpace.MatchString(lines[line-2]) && sectionOf(keyOn(lines[line-2])) != nil {
		line--
	}
	r.mistakes.add(line, keyOn(lines[line-1]), fmt.Sprintf("not valid YAML (%s); %s", cause, syntaxAdvice(lines[line-1])))
}

func syntaxAdvice(line string) string {
	switch {
	case strings.HasPrefix(strings.TrimSpace(line), "```"):
		return "remove the lines of backquotes, which are Markdown's"
	case colonNoSpace.MatchString(line):
		return `write "key: value", with a colon and a space`
	case unclosedQuote.MatchString(line):
		return "close the quotes"
	case startsWithStar.MatchString(line):
		return "put quotes around a value that starts with *"
	case colonInValue.MatchString(line):
		return "a value may not have a space after a colon unless it is in quotes"
	default:
		return "check this line's indentation, brackets and quotes"
	}
}

func keyOn(line string) string {
	if parts := leadingKey.FindStringSubmatch(line); parts != nil {
		return parts[1]
	}
	return ""
}
