package review

import (
	"path"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/changes"
)

// rule picks changes that deserve a look. Either paths or matches is set.
type rule struct {
	why string
	// paths are patterns, which also cover all below what they match. ~ is any user's home.
	paths   string
	matches func(*changes.Node) bool
}

// rules are in the order in which the summary lists their paths. The first that fits gives the reason.
var rules = []rule{
	{why: "is setuid, so it runs as its owner", matches: isFileWith(unix.S_ISUID)},
	{why: "is setgid, so it runs as its group", matches: isFileWith(unix.S_ISGID)},
	{why: "has file capabilities", matches: func(n *changes.Node) bool {
		return n.Xattrs["security.capability"] != ""
	}},
	{why: "is a device", matches: func(n *changes.Node) bool {
		return n.Type() == unix.S_IFCHR || n.Type() == unix.S_IFBLK
	}},
	{why: "says who may run commands as root", paths: `/etc/sudoers /etc/sudoers.d /etc/doas.conf
		/etc/polkit-1/rules.d /usr/share/polkit-1/rules.d`},
	{why: "is loaded into every program", paths: `/etc/ld.so.preload`},
	{why: "says where programs find their libraries", paths: `/etc/ld.so.conf /etc/ld.so.conf.d`},
	{why: "is part of PAM, which decides who may log in", paths: `/etc/pam.d /etc/pam.conf /usr/lib/pam.d
		/etc/security /usr/lib*/security /usr/lib/*/security`},
	{why: "says who may log in over SSH", paths: `~/.ssh/authorized_keys* /etc/ssh/sshd_config*
		/etc/ssh/authorized_keys*`},
	{why: "is run by root on a timer", paths: `/etc/crontab /etc/cron.* /etc/anacrontab /etc/logrotate.d
		/etc/logrotate.conf /etc/periodic /etc/systemd/system/*.timer /usr/lib/systemd/system/*.timer
		/usr/local/lib/systemd/system/*.timer`},
	{why: "is run on a timer", paths: `/var/spool/cron /etc/crontabs ~/.config/systemd/user/*.timer`},
	{why: "is run when a shell or session starts", paths: `/etc/profile /etc/profile.d /etc/bash.bashrc /etc/bashrc
		/etc/environment /etc/zsh /etc/zshrc /etc/zshenv /etc/zprofile /etc/fish /etc/skel/.* /etc/update-motd.d
		/etc/xdg/autostart ~/.bashrc ~/.bash_profile ~/.bash_login ~/.bash_logout ~/.bash_aliases ~/.profile ~/.zshrc
		~/.zshenv ~/.zprofile ~/.config/fish ~/.config/autostart ~/.ssh/rc`},
	{why: "is run by root at boot", paths: `/etc/rc.local /etc/systemd/system-generators
		/usr/lib/systemd/system-generators`},
	{why: "says where packages come from, or how they are installed", paths: `/etc/apt/sources.list*
		/etc/apt/preferences* /etc/apt/apt.conf* /etc/yum.repos.d /etc/zypp/repos.d /etc/pacman.conf
		/etc/pacman.d/mirrorlist /etc/apk/repositories`},
	{why: "is a key that packages may be signed with", paths: `/etc/apt/trusted.gpg* /etc/apt/keyrings
		/usr/share/keyrings /etc/pki/rpm-gpg /etc/pacman.d/gnupg /etc/apk/keys`},
	{why: "changes the trusted certificates", paths: `/usr/local/share/ca-certificates /usr/share/ca-certificates
		/etc/ca-certificates* /etc/ssl/certs /etc/pki/ca-trust /etc/pki/trust /etc/pki/tls/certs`},
	{why: "is or loads a kernel module", paths: `/usr/lib/modules /lib/modules /etc/modules /etc/modules-load.d
		/etc/modprobe.d /usr/lib/modules-load.d /usr/lib/modprobe.d`},
	{why: "is a udev rule, which root runs for devices", paths: `/etc/udev/rules.d /usr/lib/udev/rules.d
		/lib/udev/rules.d`},
	{why: "is what the machine boots from", paths: `/boot /efi`},
}

func isFileWith(bit uint32) func(*changes.Node) bool {
	return func(n *changes.Node) bool { return n.Type() == unix.S_IFREG && n.Mode&bit != 0 }
}

// pattern is one of a rule's paths, split into its elements.
type pattern struct {
	rule     int
	elements []string
}

// patterns has the paths of all rules, by their first element.
var patterns = func() map[string][]pattern {
	all := map[string][]pattern{}
	for i, r := range rules {
		for _, written := range strings.Fields(r.paths) {
			forms := []string{written}
			if rest, inHome := strings.CutPrefix(written, "~"); inHome {
				forms = []string{"/root" + rest, "/home/*" + rest, "/var/lib/*" + rest, "/var/home/*" + rest}
			}
			for _, form := range forms {
				elements := strings.Split(form[1:], "/")
				all[elements[0]] = append(all[elements[0]], pattern{i, elements})
			}
		}
	}
	return all
}()

// ruleFor returns the index of the first rule that fits a change, or -1.
func ruleFor(c changes.Change) int {
	if c.Latest().IsDir() && c.Kind() != "M" {
		return -1 // the files in it are listed
	}
	for i, r := range rules {
		if r.matches != nil && c.New != nil && r.matches(c.New) {
			return i
		}
	}
	elements := strings.Split(c.Path[1:], "/")
	for _, p := range patterns[elements[0]] {
		fits := len(p.elements) <= len(elements)
		for i := 1; fits && i < len(p.elements); i++ {
			fits, _ = path.Match(p.elements[i], elements[i]) // a test checks the patterns
		}
		if fits {
			return p.rule
		}
	}
	if name := path.Base(c.Path); name == "authorized_keys" || name == "authorized_keys2" {
		return ruleFor(changes.Change{Path: "/root/.ssh/" + name, Old: c.Old, New: c.New}) // a home can be anywhere
	}
	return -1
}
