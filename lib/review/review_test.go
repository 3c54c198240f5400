package review

import (
	"fmt"
	"path"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"sdme/lib/changes"
	"sdme/lib/testkit"
	"sdme/lib/tree"
)

func added(name string, mode uint32) changes.Change {
	return changes.Change{Path: name, New: &changes.Node{Entry: &tree.Entry{Path: name, Mode: mode, Size: 10}}}
}

func TestRules(t *testing.T) {
	for name, want := range map[string]string{
		"/etc/sudoers.d/x": "as root", "/usr/lib/x86_64-linux-gnu/security/pam_x.so": "PAM",
		"/home/a/.ssh/authorized_keys": "SSH", "/srv/git/.ssh/authorized_keys": "SSH", "/etc/cron.d/x": "timer",
		"/root/.bashrc": "shell", "/etc/ld.so.preload": "every program", "/etc/apt/sources.list.d/x": "packages come",
		"/usr/share/keyrings/x.gpg": "signed", "/usr/local/share/ca-certificates/x": "certificates",
		"/usr/lib/modules/6/x.ko": "module", "/etc/udev/rules.d/x": "udev", "/etc/sudoers.bak": "", "/usr/bin/x": "",
	} {
		got := ""
		if i := ruleFor(added(name, unix.S_IFREG|0o755)); i >= 0 {
			got = rules[i].why
		}
		if !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("%s: the reason is %q, want %q", name, got, want)
		}
	}
	testkit.Equal(t, ruleFor(added("/srv/shared", unix.S_IFDIR|0o2775)), -1)
	for _, r := range rules {
		for _, pattern := range strings.Fields(r.paths) {
			_, err := path.Match(pattern, "")
			testkit.Must(t, err)
		}
	}
}

func TestAnyChangeFitsOnOneScreenAndCannotGarbleIt(t *testing.T) {
	var s Summary
	for i := range 3000 {
		name := fmt.Sprint("\x1b[2J", strings.Repeat("x", i%200), i)
		for _, r := range rules {
			s.Add(added(strings.Fields(r.paths + " /srv/" + name)[0]+"/"+name, unix.S_IFREG), true)
		}
		s.Add(added("/etc/systemd/system/a.wants/"+name, unix.S_IFLNK), false)
		s.Packages = append(s.Packages, Package{Name: name, Change: "added", To: "1"})
		s.Users, s.Groups = append(s.Users, Account{name, "added"}), append(s.Groups, Account{name, "added"})
		s.LeftOut, s.Unread = append(s.LeftOut, Remark{Path: name, Why: fmt.Sprint(i)}), []string{"unread"}
	}
	s.Finish(nil, nil)
	var out strings.Builder
	s.Print(&out, 80)
	if lines := strings.Count(out.String(), "\n"); lines > 23 || strings.Contains(out.String(), "\x1b") {
		t.Errorf("%d lines:\n%q", lines, &out)
	}
}
