package config

import (
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// People write [::1, nfs://filer/vol?version=3] and [::]:2049 with no quotes,
// and the YAML parser takes their punctuation for its own. So it is given
// Unicode noncharacters in those places, and they are turned back afterwards.

var (
	addressPunctuation = regexp.MustCompile(`//\[[\w:.%]+\]|\[[\w.]*:[\w:.%]+\]:|::|\S\?+`)

	masker   = strings.NewReplacer(":", "\ufdd0", "?", "\ufdd1", "[", "\ufdd2", "]", "\ufdd3")
	unmasker = strings.NewReplacer("\ufdd0", ":", "\ufdd1", "?", "\ufdd2", "[", "\ufdd3", "]")
)

func maskAddresses(text string) string {
	return addressPunctuation.ReplaceAllStringFunc(text, masker.Replace)
}

func unmaskAddresses(node *yaml.Node) {
	node.Value = unmasker.Replace(node.Value)
	for _, child := range node.Content {
		unmaskAddresses(child)
	}
}
