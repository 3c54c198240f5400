// Package text reads text as people save and type it, and prints it safely.
package text

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"
)

// MaxFile bounds a file that a person writes.
const MaxFile = 16 << 20

// ReadFile reads a file of at most MaxFile bytes, and decodes it.
func ReadFile(path string) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer f.Close()
	return Read(f, path)
}

// Read is ReadFile for a stream with a name.
func Read(r io.Reader, name string) (string, error) {
	data, err := ReadBytes(r, name)
	if err != nil {
		return "", err
	}
	s, err := Decode(data)
	if err != nil {
		return "", fmt.Errorf("%s: %w", name, err)
	}
	return s, nil
}

// ReadBytes is Read without the decoding.
func ReadBytes(r io.Reader, name string) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, MaxFile+1))
	if len(data) > MaxFile {
		return nil, fmt.Errorf("%s is larger than %d MiB, so it is not the text file expected here", name, MaxFile>>20)
	}
	return data, err
}

// Decode turns UTF-8 or UTF-16, with any byte order mark and line ending, into
// UTF-8 with plain newlines.
func Decode(data []byte) (string, error) {
	s := string(data)
	if order := utf16Order(data); order != nil {
		if len(data)%2 != 0 {
			return "", errors.New("the UTF-16 text is cut off; save it again as UTF-8")
		}
		units := make([]uint16, len(data)/2)
		for i := range units {
			units[i] = order.Uint16(data[2*i:])
		}
		s = string(utf16.Decode(units))
	}
	if strings.Contains(s, "\x00") {
		return "", errors.New("it holds NUL bytes, so it is not text; save it as UTF-8")
	}
	s = strings.TrimLeft(s, "\ufeff")
	return strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(s), nil
}

// utf16Order recognizes UTF-16 by its mark, or by a first character that is ASCII.
func utf16Order(data []byte) binary.ByteOrder {
	switch {
	case len(data) < 2:
		return nil
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), data[0] != 0 && data[1] == 0:
		return binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), data[0] == 0 && data[1] != 0:
		return binary.BigEndian
	}
	return nil
}

// List splits at commas, and drops blanks and empty items.
func List(s string) []string {
	var items []string
	for item := range strings.SplitSeq(s, ",") {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

// Bool reads the usual spellings of yes and no.
func Bool(s string) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(s)) {
	case "yes", "true", "on", "1":
		return true, nil
	case "no", "false", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither yes nor no", s)
}
