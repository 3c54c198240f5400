package manifest

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"gopkg.in/yaml.v3"

	"sdme/lib/text"
)

// Where is the position in a manifest that a value was read from.
type Where struct {
	file, path string
	line       int
	lines      map[string]int // of its fields
}

// Field returns the position of a field of the value. If the field is absent, that has the value's own
// line.
func (w Where) Field(key string) Where {
	return Where{file: w.file, path: strings.TrimPrefix(w.path+"."+key, "."), line: cmp.Or(w.lines[key], w.line)}
}

// Errorf returns an error at this position.
func (w Where) Errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s%w", w.file, w.line, strings.TrimPrefix(w.path+": ", ": "), fmt.Errorf(format, args...))
}

// field is a key that a type has, and how sdme treats it.
type field struct {
	reflect.StructField
	// fate says that the field is honored, or else names the tag that lists it.
	fate string
}

const honoured = "honoured"

// keyOf turns HTTPGet into httpGet.
func keyOf(name string) string {
	capitals := strings.IndexFunc(name, unicode.IsLower)
	if capitals < 0 {
		return strings.ToLower(name)
	}
	capitals = max(1, capitals-1)
	return strings.ToLower(name[:capitals]) + name[capitals:]
}

func fieldsOf(t reflect.Type) map[string]field {
	fields := map[string]field{}
	for _, f := range reflect.VisibleFields(t) {
		for _, fate := range []string{"quiet", "cluster", "warn", "refuse"} {
			for key := range strings.FieldsSeq(f.Tag.Get(fate)) {
				fields[key] = field{fate: fate}
			}
		}
		if !f.Anonymous && f.IsExported() {
			fields[cmp.Or(f.Tag.Get("key"), keyOf(f.Name))] = field{f, honoured}
		}
	}
	return fields
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// entry is a key and its value.
type entry struct{ key, value *yaml.Node }

// entries lists a mapping's own entries, followed by those that it gets through merge keys.
func entries(n *yaml.Node, at Where) (list []entry, err error) {
	if n = resolve(n); n.Kind != yaml.MappingNode {
		return nil, at.Errorf("this must be a mapping of fields, not %s%s", describe(n), text.NameOddCharacter(n.Value))
	}
	var merged []*yaml.Node
	seen := map[string]bool{}
	for pair := range slices.Chunk(n.Content, 2) {
		key, value := resolve(pair[0]), resolve(pair[1])
		switch at.line = key.Line; {
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			merged = append(merged, value.Content...)
		case key.Tag == "!!merge":
			merged = append(merged, value)
		case seen[key.Value]:
			return nil, at.Errorf("%q is given twice", key.Value)
		default:
			seen[key.Value], list = true, append(list, entry{key, value})
		}
	}
	for _, other := range merged {
		more, err := entries(other, at)
		if err != nil {
			return nil, err
		}
		for _, e := range more {
			if !seen[e.key.Value] {
				seen[e.key.Value], list = true, append(list, e)
			}
		}
	}
	return list, nil
}

// describe names a node's kind, and never its value, which may be a secret.
func describe(n *yaml.Node) string {
	return map[yaml.Kind]string{yaml.MappingNode: "a mapping", yaml.SequenceNode: "a list",
		yaml.ScalarNode: "a single value"}[n.Kind]
}

// isEmpty reports whether a value is empty or false, and so has no effect.
func isEmpty(n *yaml.Node) bool {
	return n.Tag == "!!null" || len(n.Content) == 0 && (n.Value == "" || n.Value == "false")
}

// decode fills v from a node. Null leaves it as it is.
func (m *Manifest) decode(n *yaml.Node, v reflect.Value, at Where) error {
	if n = resolve(n); n.Tag == "!!null" {
		return nil
	}
	switch v.Kind() {
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return m.decode(n, v.Elem(), at)
	case reflect.Struct:
		return m.decodeStruct(n, v, at)
	case reflect.Map:
		list, err := entries(n, at)
		values := map[string]string{}
		for _, e := range list {
			var value string
			at.line = e.key.Line
			if err == nil {
				err = m.decode(e.value, reflect.ValueOf(&value).Elem(), at.Field(e.key.Value))
			}
			values[e.key.Value] = value
		}
		v.Set(reflect.ValueOf(values))
		return err
	case reflect.Slice:
		if n.Kind != yaml.SequenceNode {
			return at.Errorf("this must be a list, not %s", describe(n))
		}
		v.Set(reflect.MakeSlice(v.Type(), len(n.Content), len(n.Content)))
		for i, item := range n.Content {
			where := Where{file: at.file, path: fmt.Sprintf("%s[%d]", at.path, i), line: item.Line}
			if resolve(item).Tag == "!!null" {
				return where.Errorf("this entry is empty")
			} else if err := m.decode(item, v.Index(i), where); err != nil {
				return err
			}
		}
		return nil
	}
	if n.Kind != yaml.ScalarNode {
		return at.Errorf("this must be a single value, not %s; if it is text, put it in quotes", describe(n))
	}
	if err := setScalar(v, n.Value); err != nil {
		return at.Errorf("%w%s", err, text.NameOddCharacter(n.Value))
	}
	return nil
}

// setScalar reads a string field from the literal text, so that 5432 and yes need no quotes.
func setScalar(v reflect.Value, s string) (err error) {
	switch into := v.Addr().Interface().(type) {
	case *string:
		*into = s
	case *bool:
		*into, err = text.Bool(s)
	case *Quantity:
		*into, err = ParseQuantity(s)
	case *int:
		n, err := strconv.ParseInt(s, 0, 64)
		if *into = int(n); err != nil || n < 0 || n > math.MaxInt32 {
			return fmt.Errorf("%q is not a whole number from 0 to %d", s, math.MaxInt32)
		}
	}
	return err
}

func (m *Manifest) decodeStruct(n *yaml.Node, v reflect.Value, at Where) error {
	list, err := entries(n, at)
	if err != nil {
		return err
	}
	at.lines = map[string]int{}
	v.FieldByName("Where").Set(reflect.ValueOf(at))
	fields := fieldsOf(v.Type())
	for _, e := range list {
		key := e.key.Value
		at.lines[key] = e.key.Line
		f, here := fields[key], at.Field(key)
		switch {
		case f.fate == honoured:
			if err := m.decode(e.value, v.FieldByIndex(f.Index), here); err != nil {
				return err
			}
			if choices := strings.Fields(f.Tag.Get("one")); len(choices) > 0 && e.value.Tag != "!!null" &&
				e.value.Value != "" && !slices.Contains(choices, e.value.Value) {
				return here.Errorf("sdme takes %s here, and not %q%s", strings.Join(choices, " or "), e.value.Value,
					text.NameOddCharacter(e.value.Value))
			}
		case f.fate == "quiet", f.fate != "" && isEmpty(e.value):
		case f.fate == "cluster":
			m.noteClusterField(key)
		case f.fate == "refuse":
			return here.Errorf("sdme cannot honour this, and will not run the pod without it; remove it to go on")
		// An extension key that holds anchors, or a vendor's resource.
		case f.fate == "warn", strings.HasPrefix(key, "x-"), strings.Contains(key, "/"):
			m.Warnf(here, "ignored")
		default:
			if odd := text.NameOddCharacter(key); odd != "" {
				return here.Errorf("there is no such field%s", odd)
			} else if near := text.Nearest(key, slices.Sorted(maps.Keys(fields))); near != "" {
				return here.Errorf("there is no such field; did you mean %s?", near)
			}
			return here.Errorf("there is no such field; check its indentation")
		}
	}
	return nil
}
