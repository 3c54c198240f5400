package state

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"

	"sdme/lib/text"
)

// Field ties a key to a variable. A zero value is stored as no line at all.
type Field struct {
	key      string
	load     func(raw string) error
	store    func() string
	required bool
	// shown is what JSON shows: a bool, a number, a string or a list of strings.
	shown func() any
}

// Required marks a field that a reader must not ignore, because it would then run a container
// with less confinement than it asks for, or damage it. While such a field has a value, its file
// is written in StrictFormat.
func (f Field) Required() Field {
	f.required = true
	return f
}

// Load sets each field whose key has a value.
func (f File) Load(fields ...Field) error {
	for _, field := range fields {
		if raw := f[field.key]; raw != "" {
			if err := field.load(raw); err != nil {
				return fmt.Errorf("%s: %w", field.key, err)
			}
		}
	}
	return nil
}

// Store sets the keys of the given fields and leaves all other keys alone. It gives the file the
// lowest format that is safe.
func (f File) Store(fields ...Field) {
	strict := f.checkKnown(fields) != nil
	for _, field := range fields {
		if f[field.key] = field.store(); f[field.key] == "" {
			delete(f, field.key)
		} else if field.required {
			strict = true
		}
	}
	if strict {
		f["FORMAT"] = strconv.Itoa(StrictFormat)
	} else if f.format() > Format {
		f["FORMAT"] = strconv.Itoa(Format)
	}
}

// JSON returns an object with every field, under its key in lower case.
func JSON(fields ...Field) (json.RawMessage, error) {
	object := map[string]json.RawMessage{}
	for _, field := range fields {
		value, err := json.Marshal(field.shown())
		if err != nil {
			return nil, err
		}
		object[strings.ToLower(field.key)] = value
	}
	return json.Marshal(object)
}

// Value is a field of any type that has a text form.
func Value[T comparable](key string, v *T, parse func(string) (T, error), format func(T) string) Field {
	return Field{key,
		func(raw string) (err error) {
			*v, err = parse(unescape(raw))
			return err
		},
		func() string {
			if *v == *new(T) {
				return ""
			}
			return escape(format(*v), 0)
		}, false,
		func() any {
			switch plain := any(*v).(type) {
			case bool, int, int64:
				return plain
			}
			if *v == *new(T) {
				return ""
			}
			return format(*v)
		}}
}

// Values is a list of any type whose text form is never empty.
func Values[T any](key string, separator rune, v *[]T, parse func(string) (T, error), format func(T) string) Field {
	return Field{key,
		func(raw string) error {
			*v = nil
			for item := range strings.SplitSeq(raw, string(separator)) {
				if item = strings.TrimSpace(item); item == "" {
					continue
				}
				value, err := parse(unescape(item))
				if err != nil {
					return err
				}
				*v = append(*v, value)
			}
			return nil
		},
		func() string {
			items := make([]string, len(*v))
			for i, value := range *v {
				items[i] = escape(format(value), separator)
			}
			return strings.Join(items, string(separator))
		}, false,
		func() any {
			items := make([]string, len(*v))
			for i, value := range *v {
				items[i] = format(value)
			}
			return items
		}}
}

func asIs(s string) (string, error) { return s, nil }
func same(s string) string          { return s }

// String is a field of any bytes.
func String(key string, v *string) Field { return Value(key, v, asIs, same) }

// Strings is a list of strings that are not empty.
func Strings(key string, separator rune, v *[]string) Field {
	return Values(key, separator, v, asIs, same)
}

// Bool is a field that reads "yes" when true.
func Bool(key string, v *bool) Field {
	return Value(key, v, text.Bool, func(bool) string { return "yes" })
}

// Int is a whole number.
func Int[T ~int | ~int64](key string, v *T) Field {
	parse := func(s string) (T, error) {
		n, err := strconv.ParseInt(s, 10, 64)
		if err != nil {
			return 0, fmt.Errorf("%q is not a whole number", s)
		}
		return T(n), nil
	}
	return Value(key, v, parse, func(n T) string { return strconv.FormatInt(int64(n), 10) })
}
