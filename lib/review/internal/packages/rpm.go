package packages

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
)

func readRPM(files Files) (list []installed, err error) {
	for _, dir := range rpmDirs {
		if content := files.ReadFile(dir+"/rpmdb.sqlite", maxFile); content != nil {
			db, err := openSQLite(content, files.ReadFile(dir+"/rpmdb.sqlite-wal", maxFile))
			if err != nil {
				return nil, err
			}
			err = db.scanTable("Packages", func(columns [][]byte) {
				if p := parseHeader(columns[len(columns)-1]); p.name != "" {
					list = append(list, p)
				}
			})
			return list, err
		}
		if files.ReadFile(dir+"/Packages", 1) != nil || files.ReadFile(dir+"/Packages.db", 1) != nil {
			err = errors.New("sdme reads it only in the SQLite format")
		}
	}
	return nil, err
}

// parseHeader reads an rpm header: two counts, an index of 16-byte entries, and the data.
func parseHeader(header []byte) installed {
	const name, version, release, epoch, arch = 1000, 1001, 1002, 1003, 1022
	be := binary.BigEndian
	if len(header) < 8 || 8+16*uint64(be.Uint32(header)) > uint64(len(header)) {
		return installed{}
	}
	end := 8 + 16*int(be.Uint32(header))
	tags, data := map[uint32]string{}, header[end:]
	for entry := header[8:end]; len(entry) > 0; entry = entry[16:] {
		tag, offset := be.Uint32(entry), uint64(be.Uint32(entry[8:]))
		switch {
		case tag == epoch && offset+4 <= uint64(len(data)):
			tags[tag] = fmt.Sprint(be.Uint32(data[offset:]), ":")
		case (tag >= name && tag <= release || tag == arch) && offset < uint64(len(data)) && tags[tag] == "":
			value, _, _ := bytes.Cut(data[offset:min(offset+256, uint64(len(data)))], []byte{0})
			tags[tag] = string(value)
		}
	}
	return installed{tags[name], tags[epoch] + tags[version] + "-" + tags[release], tags[arch]}
}
