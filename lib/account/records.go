package account

import (
	"bytes"
	"encoding/json"
	"strconv"
	"strings"

	"github.com/moby/sys/user"
)

// record is a user or a group in systemd's JSON format.
type record struct {
	UserName  string   `json:"userName,omitempty"`
	GroupName string   `json:"groupName,omitempty"`
	UID       int      `json:"uid,omitempty"`
	GID       int      `json:"gid"`
	RealName  string   `json:"realName,omitempty"`
	Home      string   `json:"homeDirectory,omitempty"`
	Shell     string   `json:"shell,omitempty"`
	MemberOf  []string `json:"memberOf,omitempty"`
}

// Records turns what Lines returns into the files of a /run/userdb, by name. The lines themselves are in
// the files passwd and group.
func Records(passwd string, groups []string) map[string][]byte {
	files := map[string][]byte{"passwd": []byte(passwd + "\n"), "group": []byte(strings.Join(groups, "\n") + "\n")}
	add := func(r record, suffix, name string, id int) {
		content, _ := json.Marshal(r) // it is plain data
		if !strings.Contains(name, "/") {
			files[name+suffix], files[strconv.Itoa(id)+suffix] = content, content
		}
	}
	users, _ := user.ParsePasswd(bytes.NewReader(files["passwd"])) // what cannot be read is left out
	parsed, _ := user.ParseGroup(bytes.NewReader(files["group"]))
	for _, u := range users {
		r := record{UserName: u.Name, UID: u.Uid, GID: u.Gid, RealName: u.Gecos, Home: u.Home, Shell: u.Shell}
		for _, g := range parsed {
			r.MemberOf = append(r.MemberOf, g.Name)
			add(record{GroupName: g.Name, GID: g.Gid}, ".group", g.Name, g.Gid)
			if membership := u.Name + ":" + g.Name + ".membership"; !strings.Contains(membership, "/") {
				files[membership] = []byte("{}")
			}
		}
		add(r, ".user", u.Name, u.Uid)
	}
	return files
}
