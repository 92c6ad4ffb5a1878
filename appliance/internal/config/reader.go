package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// reader walks a YAML document and collects its mistakes.
type reader struct {
	mistakes Mistakes
	base     string // the folder that relative paths start from
	visited  int    // keys and list items, counting each use of an anchor
}

// maxVisited stops a small file from growing huge through its anchors.
const maxVisited = 1 << 16

// value is a place in the document. Its node is nil if the key was left out.
type value struct {
	node *yaml.Node
	key  string
	line int
}

func (r *reader) refuse(v value, format string, args ...any) {
	r.mistakes.add(v.line, v.key, fmt.Sprintf(format, args...))
}

// visit reports whether the document's budget allows for one more node.
func (r *reader) visit(v value) bool {
	r.visited++
	if r.visited == maxVisited {
		r.refuse(v, "with its anchors expanded, the file has more than %d values", maxVisited)
	}
	return r.visited < maxVisited
}

func followAlias(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func isNull(node *yaml.Node) bool { return node.Kind == yaml.ScalarNode && node.ShortTag() == "!!null" }

// section is a kind of mapping, with the keys that it may have.
type section struct {
	place string
	keys  []string
}

var (
	topSection     = section{"at the top level, not indented", []string{"name", "data_dir", "cache_size", "listen", "cluster", "exports"}}
	listenSection  = section{"under listen", []string{"nfs", "portmap", "admin"}}
	clusterSection = section{"under cluster", []string{
		"listen", "peers", "secret_file", "copies", "roles", "too_few_nodes", "addresses", "interface",
	}}
	exportSection = section{"in an export", []string{
		"path", "home", "mode", "validity_lag", "sync_lag", "offline", "conflicts", "clients", "root_squash",
	}}
)

// mapping returns the values of v by key, or nil if v is not a mapping.
func (r *reader) mapping(v value, s section) map[string]value {
	fields := map[string]value{}
	switch {
	case v.node == nil || isNull(v.node):
	case v.node.Kind == yaml.MappingNode:
		r.collect(v, s, fields, map[*yaml.Node]bool{})
	default:
		r.refuse(v, `expected "key: value" lines, with a space after the colon; the keys here are %s`, strings.Join(s.keys, ", "))
		return nil
	}
	return fields
}

// collect adds to fields the keys that it lacks: first v's own, then those
// that v merges in with "<<".
func (r *reader) collect(v value, s section, fields map[string]value, merged map[*yaml.Node]bool) {
	if merged[v.node] {
		return
	}
	merged[v.node] = true
	var merges []value
	firstLine := map[string]int{}
	for pair := range slices.Chunk(v.node.Content, 2) {
		name := strings.TrimSpace(followAlias(pair[0]).Value)
		field := value{node: followAlias(pair[1]), key: strings.TrimPrefix(v.key+"."+name, "."), line: pair[0].Line}
		if !r.visit(field) {
			return
		}
		if first, repeated := firstLine[name]; repeated {
			r.refuse(field, "the key is given twice, first on line %d%s", first, adviceOnRepeat(name))
			continue
		}
		firstLine[name] = field.line
		switch {
		case name == "<<":
			merges = r.list(field, maxExports)
		case !slices.Contains(s.keys, name):
			r.refuse(field, "unknown key; %s", adviceOnKey(name, s))
		case fields[name].node == nil:
			fields[name] = field
		}
	}
	for _, merge := range merges {
		if merge.node.Kind != yaml.MappingNode {
			r.refuse(merge, "only a mapping can be merged")
			continue
		}
		r.collect(value{node: merge.node, key: v.key, line: merge.line}, s, fields, merged)
	}
}

func adviceOnRepeat(name string) string {
	if name == "path" {
		return `; each export starts with "- "`
	}
	return ""
}

// sectionOf returns the section that has a key, or nil.
func sectionOf(name string) *section {
	for _, s := range []*section{&topSection, &listenSection, &clusterSection, &exportSection} {
		if slices.Contains(s.keys, name) {
			return s
		}
	}
	return nil
}

func adviceOnKey(name string, here section) string {
	if other := sectionOf(name); other != nil {
		return fmt.Sprintf("%q belongs %s", name, other.place)
	}
	best, likely := nearest(name, here.keys)
	if likely {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return fmt.Sprintf("the nearest is %q, and the keys here are %s", best, strings.Join(here.keys, ", "))
}

// list returns the items of v. A single value counts as a list of one.
func (r *reader) list(v value, limit int) []value {
	switch {
	case v.node == nil:
		return nil
	case v.node.Kind != yaml.SequenceNode:
		return []value{v}
	case len(v.node.Content) == 0:
		r.refuse(v, "the list is empty")
	case len(v.node.Content) > limit:
		r.refuse(v, "the list has %d items; the limit is %d", len(v.node.Content), limit)
		return nil
	}
	var items []value
	for i, node := range v.node.Content {
		item := value{node: followAlias(node), key: fmt.Sprintf("%s[%d]", v.key, i), line: node.Line}
		if !r.visit(item) {
			break
		}
		items = append(items, item)
	}
	return items
}

// set parses v into target, and reports whether it did. If v was left out or
// is wrong, target keeps its default.
func set[T any](r *reader, v value, target *T, parse func(string) (T, error)) bool {
	if v.node == nil {
		return false
	}
	text, err := scalarText(v.node)
	if err != nil {
		r.refuse(v, "%v", err)
		return false
	}
	parsed, err := parse(text)
	if err != nil {
		r.refuse(v, "%v", err)
		return false
	}
	*target = parsed
	return true
}

const maxValueLen = 4096

func scalarText(node *yaml.Node) (string, error) {
	text := strings.TrimSpace(node.Value)
	first, _ := utf8.DecodeRuneInString(text)
	switch {
	case node.Kind == yaml.SequenceNode:
		return "", errors.New("expected one value, not a list")
	case node.Kind == yaml.MappingNode:
		return "", errors.New("expected one value, not keys; put quotes around a value that ends with a colon or has a space after one")
	case !strings.HasPrefix(node.ShortTag(), "!!"):
		return "", fmt.Errorf("the YAML tag %s has no meaning here", node.Tag)
	case text == "" || isNull(node):
		return "", errors.New("the value is missing")
	case len(text) > maxValueLen:
		return "", fmt.Errorf("the value is longer than %d bytes", maxValueLen)
	case strings.ContainsRune(text, utf8.RuneError):
		return "", errors.New("the value has bytes that are not UTF-8; save the file as UTF-8")
	case strings.ContainsRune("“”‘’„«", first):
		return "", fmt.Errorf(`%s has typographic quotes; use plain ones (") or none`, text)
	case strings.ContainsFunc(text, func(c rune) bool { return !unicode.IsGraphic(c) }):
		return "", fmt.Errorf("%+q has a control or invisible character", text)
	}
	return text, nil
}
