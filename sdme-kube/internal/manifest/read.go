// Package manifest reads Kubernetes objects strictly. Every field is acted on, warned about or
// refused, and each error has its file, line and field path.
package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"gopkg.in/yaml.v3"

	"sdme/lib/fault"
	"sdme/lib/text"
)

// Read reads files, directories of them, and - for stdin.
func Read(paths ...string) (*Manifest, error) {
	m := &Manifest{}
	for _, path := range paths {
		files := []string{path}
		if listing, err := os.ReadDir(path); err == nil {
			files = nil
			for _, entry := range listing {
				if n := entry.Name(); !entry.IsDir() && n[0] != '.' &&
					slices.Contains([]string{".yaml", ".yml", ".json"}, strings.ToLower(filepath.Ext(n))) {
					files = append(files, filepath.Join(path, n))
				}
			}
		}
		for _, file := range files {
			var content string
			var err error
			if file == "-" {
				file = "stdin"
				content, err = text.Read(os.Stdin, file)
			} else {
				content, err = text.ReadFile(file)
			}
			if err != nil {
				return nil, err
			}
			if err = m.Parse(file, content); err != nil {
				return nil, err
			}
		}
	}
	if m.bindClaims(); len(m.clusterFields) > 0 {
		m.Warnings = append(m.Warnings,
			"these fields only steer a cluster's scheduler or controllers, and are ignored: "+
				strings.Join(m.clusterFields, ", "))
	}
	if len(m.names) == 0 {
		return nil, fault.Errorf("%s has nothing to run or store%s", text.And(paths), text.Indented(m.Warnings)).
			Hint("the kinds that sdme takes are %s", text.And(kinds))
	}
	return m, nil
}

// Parse adds the documents of one file.
func (m *Manifest) Parse(file, content string) error {
	// Files that were joined may each have brought a byte order mark.
	decoder := yaml.NewDecoder(strings.NewReader(strings.ReplaceAll(content, "\n\ufeff", "\n")))
	measured := map[*yaml.Node]int{}
	for total := 0; ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return syntaxError(file, content, err)
		}
		at := Where{file: file, line: document.Content[0].Line}
		if total += weigh(&document, measured, 0); total >= maxWeight {
			return at.Errorf("its aliases or nesting make this far larger than any real manifest")
		}
		if err := m.add(document.Content[0], at); err != nil {
			return err
		}
	}
}

// With its aliases expanded, a file may be four times as large as the limit for its size on disk.
const maxWeight, nodeWeight, maxDepth = 4 * text.MaxFile, 64, 100

// weigh measures a node as if its aliases were written out.
func weigh(n *yaml.Node, measured map[*yaml.Node]int, depth int) int {
	n = resolve(n)
	if weight, known := measured[n]; known || depth > maxDepth {
		return cmp.Or(weight, maxWeight)
	}
	if n.Anchor != "" {
		measured[n] = maxWeight // this value stays for a node that contains itself
	}
	weight := nodeWeight + len(n.Value)
	for _, child := range n.Content {
		weight = min(weight+weigh(child, measured, depth+1), maxWeight)
	}
	if n.Anchor != "" {
		measured[n] = weight
	}
	return weight
}

// Warnf records a warning about something that will not be as the manifest says.
func (m *Manifest) Warnf(at Where, format string, args ...any) {
	if warning := text.Printable(fmt.Sprint(at.Errorf(format, args...))); !slices.Contains(m.Warnings, warning) {
		m.Warnings = append(m.Warnings, warning)
	}
}

func (m *Manifest) noteClusterField(key string) {
	if !slices.Contains(m.clusterFields, key) {
		m.clusterFields = append(m.clusterFields, key)
	}
}
