package packages

import (
	"bytes"
	"encoding/binary"
	"errors"
	"maps"
)

var errDamaged = errors.New("it is damaged")

// sqlite reads the rows of a table in an SQLite file. That is all that the rpm database needs, and a
// whole SQLite library would double the size of the tools.
type sqlite struct {
	content          []byte
	pageSize, usable int
	// newer holds the pages that the write-ahead log replaces.
	newer map[uint32][]byte
	// seen holds the pages that have been read. No page has two uses, so this ends any loop.
	seen map[uint32]bool
}

func openSQLite(content, log []byte) (*sqlite, error) {
	if len(content) < 512 || !bytes.HasPrefix(content, []byte("SQLite format 3\x00")) {
		return nil, errDamaged
	}
	db := &sqlite{content: content, newer: map[uint32][]byte{}, seen: map[uint32]bool{}}
	if db.pageSize = int(binary.BigEndian.Uint16(content[16:])); db.pageSize == 1 {
		db.pageSize = 1 << 16
	}
	if db.usable = db.pageSize - int(content[20]); db.usable < 480 {
		return nil, errDamaged
	}
	// A frame of the log counts if it has the log's salt, and a later frame commits it.
	const logHeader, frameHeader = 32, 24
	uncommitted := map[uint32][]byte{}
	for at := logHeader; at+frameHeader+db.pageSize <= len(log); at += frameHeader + db.pageSize {
		frame := log[at : at+frameHeader+db.pageSize]
		if !bytes.Equal(frame[8:16], log[16:24]) {
			break
		}
		uncommitted[binary.BigEndian.Uint32(frame)] = frame[frameHeader:]
		if binary.BigEndian.Uint32(frame[4:]) != 0 {
			maps.Copy(db.newer, uncommitted)
			clear(uncommitted)
		}
	}
	return db, nil
}

func (db *sqlite) page(number uint32) ([]byte, error) {
	page, end := db.newer[number], uint64(number)*uint64(db.pageSize)
	if db.seen[number] || page == nil && (number == 0 || end > uint64(len(db.content))) {
		return nil, errDamaged
	}
	if db.seen[number] = true; page == nil {
		page = db.content[end-uint64(db.pageSize) : end]
	}
	return page[:db.usable], nil
}

func (db *sqlite) scanTable(name string, visit func(columns [][]byte)) error {
	var root uint32
	err := db.scan(1, 0, func(schema [][]byte) { // its columns are type, name, table, root page and SQL
		if len(schema) == 5 && string(schema[0]) == "table" && string(schema[1]) == name {
			for _, b := range schema[3] {
				root = root<<8 | uint32(b)
			}
		}
	})
	if err != nil {
		return err
	}
	return db.scan(root, 0, visit)
}

// scan visits the rows in and below a page of a table's B-tree.
func (db *sqlite) scan(number uint32, depth int, visit func([][]byte)) error {
	const interior, leaf, maxDepth = 5, 13, 32
	be := binary.BigEndian
	page, err := db.page(number)
	if err != nil {
		return err
	}
	header := page
	if number == 1 {
		header = page[100:]
	}
	pointers, cells := header[8:], int(be.Uint16(header[3:]))
	if header[0] == interior {
		pointers = header[12:]
	}
	if header[0] != interior && header[0] != leaf || 2*cells > len(pointers) || depth > maxDepth {
		return errDamaged
	}
	for i := 0; i < cells && err == nil; i++ {
		if at := int(be.Uint16(pointers[2*i:])); at+4 > len(page) {
			err = errDamaged
		} else if header[0] == interior {
			err = db.scan(be.Uint32(page[at:]), depth+1, visit)
		} else {
			err = db.readRow(page[at:], visit)
		}
	}
	if err == nil && header[0] == interior {
		return db.scan(be.Uint32(header[8:]), depth+1, visit)
	}
	return err
}

// readRow puts a row together from its cell and its overflow pages, and splits it into columns.
func (db *sqlite) readRow(cell []byte, visit func([][]byte)) error {
	size, cell := varint(cell)
	_, cell = varint(cell) // the row's ID
	local, pointer := size, 0
	if most, least := db.usable-35, (db.usable-12)*32/255-23; size > most {
		if local, pointer = least+(size-least)%(db.usable-4), 4; local > most {
			local = least
		}
	}
	if local+pointer > len(cell) {
		return errDamaged
	}
	row := bytes.Clone(cell[:local])
	for next := cell[local:]; len(row) < size; {
		page, err := db.page(binary.BigEndian.Uint32(next))
		if err != nil {
			return err
		}
		row, next = append(row, page[4:min(len(page), 4+size-len(row))]...), page
	}
	headerSize, rest := varint(row)
	if headerSize > len(row) || headerSize <= len(row)-len(rest) {
		return errDamaged
	}
	var columns [][]byte
	for types, values := row[len(row)-len(rest):headerSize], row[headerSize:]; len(types) > 0; {
		var kind int
		kind, types = varint(types)
		length := (kind - 12) / 2 // of text or a blob
		if kind < 12 {
			length = []int{0, 1, 2, 3, 4, 6, 8, 8, 0, 0, 0, 0}[kind]
		}
		if length > len(values) {
			return errDamaged
		}
		columns, values = append(columns, values[:length]), values[length:]
	}
	visit(columns)
	return nil
}

// varint reads one of SQLite's numbers, of up to 56 bits.
func varint(data []byte) (value int, rest []byte) {
	for i, b := range data {
		if value = value<<7 | int(b&0x7f); b < 0x80 || i == 7 {
			return value, data[i+1:]
		}
	}
	return value, nil
}
