// Package account finds the host's user who ran sdme through sudo.
package account

import (
	"bytes"
	"context"
	"os"
	"os/exec"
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

// ask runs one of libc's tools, because a static binary cannot load NSS modules.
func ask(argv ...string) []byte {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	out, _ := exec.CommandContext(ctx, argv[0], argv[1:]...).Output() // a failure gives no answer
	return out
}
