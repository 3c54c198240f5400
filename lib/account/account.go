// Package account finds the host's user who ran sdme through sudo.
package account

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/moby/sys/user"
)

// User is an account of the host.
type User struct {
	user.User
	// Local is false for a user from a directory service, who is not in /etc/passwd.
	Local bool
}

// Caller returns the user that $SUDO_USER names, unless that is root.
func Caller() (User, bool) {
	u, found := LookUp(os.Getenv("SUDO_USER"))
	return u, found && u.Uid != 0
}

// LookUp finds a user in /etc/passwd, or else through the host's NSS modules.
func LookUp(name string) (User, bool) {
	if name == "" {
		return User{}, false
	}
	if u, err := user.LookupUser(name); err == nil {
		return User{u, true}, true
	}
	users, _ := user.ParsePasswd(bytes.NewReader(ask("getent", "passwd", "--", name))) // no line means no user
	if len(users) == 0 {
		return User{}, false
	}
	return User{User: users[0]}, true
}

// Lines returns a user as a line for /etc/passwd, and their groups as lines for /etc/group.
func (u User) Lines() (passwd string, groups []string) {
	ids := strings.Fields(string(ask("id", "-G", "--", u.Name)))
	found, _ := user.ParseGroup(bytes.NewReader(ask(append([]string{"getent", "group", "--", strconv.Itoa(u.Gid)},
		ids...)...)))
	for _, g := range found {
		if line := fmt.Sprintf("%s:x:%d:%s", g.Name, g.Gid, u.Name); !slices.Contains(groups, line) {
			groups = append(groups, line)
		}
	}
	return fmt.Sprintf("%s:x:%d:%d:%s:%s:%s", u.Name, u.Uid, u.Gid, u.Gecos, u.Home, u.Shell), groups
}

// ask runs one of libc's tools, because a static binary cannot load NSS modules.
func ask(argv ...string) []byte {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	out, _ := exec.CommandContext(ctx, argv[0], argv[1:]...).Output() // a failure gives no answer
	return out
}
