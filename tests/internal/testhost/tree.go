// Package testhost brings up the machines that end-to-end tests run on.
package testhost

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"sdme/lib/txn"
)

// Cache is where trees are kept between runs, and where hosts live during one.
func Cache() string { return cmp.Or(os.Getenv("SDME_TEST_CACHE"), "/var/cache/sdme-tests") }

// Tree is a Debian root filesystem. It is Debian 13, unless its name ends with -forky.
type Tree struct {
	Name     string
	Packages string
	// Hooks are shell commands that get the tree's path as $1.
	Hooks []string
}

const bootable = "systemd systemd-sysv systemd-container systemd-resolved dbus libpam-systemd login sudo " +
	"iproute2 nftables dhcpcd-base procps curl"

// hostTree is the namespace host, with the peers and tools that tests use.
var hostTree = Tree{Name: "host", Packages: bootable + " tmux hyperfine jq attr acl libcap2-bin patch busybox " +
	"e2fsprogs btrfs-progs fdisk qemu-utils zstd xz-utils lz4 bzip2 " +
	"podman runc umoci docker-registry apache2-utils openssl ca-certificates dnsmasq-base socat time docker.io " +
	"docker-cli iptables " +
	"skopeo catatonit squashfs-tools zsh fish bash-completion make git man-db passt",
	Hooks: []string{
		`rm -f "$1"/etc/systemd/system/*.wants/podman* "$1"/etc/systemd/system/*.wants/netavark* ` +
			`"$1"/etc/systemd/system/*.wants/docker* "$1"/etc/systemd/system/*.wants/containerd* ` +
			`"$1"/etc/systemd/system/timers.target.wants/*`,
		// These would act on the kernel of the machine that runs the tests.
		`systemctl --root="$1" mask systemd-modules-load systemd-sysctl systemd-binfmt ` +
			`proc-sys-fs-binfmt_misc.automount`,
		`chroot "$1" useradd --create-home --shell /bin/bash --groups users tester`,
	}}

// guestTrees are what tests find under /opt/trees.
var guestTrees = []Tree{
	{Name: "debian", Packages: bootable},
	// Tests make app images from this tree.
	{Name: "apps", Packages: "nginx redis-server postgresql busybox procps", Hooks: []string{
		`rm -rf "$1"/usr/lib/postgresql/*/lib/bitcode "$1"/usr/lib/postgresql/*/lib/llvmjit* ` +
			`"$1"/usr/lib/*/libLLVM* "$1"/usr/lib/*/libz3* "$1"/usr/share/doc "$1"/usr/share/locale ` +
			`"$1"/usr/share/i18n "$1"/var/lib/postgresql/*`,
	}},
	// Beside this tree are packages that the host lacks, for tests to install there.
	{Name: "packages", Packages: "apt", Hooks: []string{
		`chroot "$1" sh -c 'mkdir /debs; cd /debs; apt-get download hello tree memcached libevent-2.1-7t64 adduser ` +
			`xfsprogs libinih1 liburcu8t64 libnss-systemd'`,
		`mv "$1"/debs "$1.debs"`,
	}},
	// This tree has no systemd. Beside it is an apt archive with the packages that make it boot.
	{Name: "plain", Packages: "apt", Hooks: []string{
		`chroot "$1" apt-get install -y --download-only --no-install-recommends systemd systemd-sysv ` +
			`systemd-resolved dbus libpam-systemd login util-linux udev`,
		`mkdir "$1.archive" && mv "$1"/var/cache/apt/archives/*.deb "$1.archive" && cd "$1.archive" &&
		for deb in *.deb; do
			name=$(echo "$deb" | tr -d %); [ "$name" = "$deb" ] || mv "$deb" "$name"
			dpkg-deb -f "$name"; echo "Filename: ./$name"; echo "Size: $(stat -c %s "$name")"
			echo "SHA256: $(sha256sum <"$name" | cut -d' ' -f1)"; echo
		done > Packages`,
	}},
}

// vmTree is the VM host. At boot it mounts its second disk, and runs the script there.
var vmTree = Tree{Name: "vm", Packages: bootable + " linux-image-cloud-amd64 udev apparmor", Hooks: []string{
	`printf '[Unit]\nAfter=multi-user.target\nSuccessAction=poweroff-force\n` +
		`FailureAction=poweroff-force\n[Service]\nStandardOutput=file:/dev/ttyS1\n` +
		`ExecStart=sh -c "mount -o ro /dev/vdb /opt && /opt/run"\n[Install]\nWantedBy=multi-user.target\n' > ` +
		`"$1"/etc/systemd/system/tests.service`,
	`systemctl --root="$1" enable tests`,
	`rm -f "$1"/etc/systemd/system/timers.target.wants/*`,
}}

// Dir is the directory that holds the tree as "root".
func (t Tree) Dir() string {
	return filepath.Join(Cache(), fmt.Sprintf("%s-%.6x", t.Name, sha256.Sum256(fmt.Append(nil, t))))
}

// Build makes the tree unless it is in the cache.
func (t Tree) Build() error {
	if _, err := os.Stat(t.Dir()); err == nil {
		return nil
	}
	mirror, err := debianMirror()
	if err != nil {
		return err
	}
	staged, err := txn.Begin(t.Dir(), "build")
	if err != nil {
		return err
	}
	defer staged.Abort()
	args := []string{"--mount", "mmdebstrap", "--variant=minbase", "--mode=root", "--include=" + t.Packages}
	for _, hook := range t.Hooks {
		args = append(args, "--customize-hook="+hook)
	}
	fmt.Fprintf(os.Stderr, "building the %s tree in %s\n", t.Name, t.Dir())
	if err := staged.File.Chmod(0o755); err != nil {
		return err
	}
	suite := "trixie"
	if strings.HasSuffix(t.Name, "-forky") {
		suite, args = "forky", append(args, `--aptopt=Acquire::Check-Valid-Until "false"`)
	}
	if err := run("unshare", append(args, suite, filepath.Join(staged.Path, "root"), mirror)...); err != nil {
		return err
	}
	if err := staged.Sync(); err != nil {
		return err
	}
	return staged.Rename()
}

// Prepare builds every tree that is missing.
var Prepare = sync.OnceValue(func() error {
	if err := os.MkdirAll(Cache(), 0o755); err != nil {
		return err
	}
	cache, err := os.Open(Cache())
	if err != nil {
		return err
	}
	defer cache.Close()
	if err := unix.Flock(int(cache.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	if _, err := txn.Sweep(Cache()); err != nil {
		return err
	}
	trees := append([]Tree{hostTree, vmTree}, guestTrees...)
	results := make(chan error, len(trees))
	for _, t := range trees {
		go func() { results <- t.Build() }()
	}
	for range trees {
		err = errors.Join(err, <-results)
	}
	return err
})

// debianMirror takes the mirror from the machine's own apt configuration.
func debianMirror() (string, error) {
	if mirror := os.Getenv("SDME_TEST_MIRROR"); mirror != "" {
		return mirror, nil
	}
	out, _ := exec.Command("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI)").Output()
	uris := strings.Fields(string(out))
	if i := slices.IndexFunc(uris, func(uri string) bool { return strings.HasSuffix(uri, "/debian/") }); i >= 0 {
		return uris[i], nil
	}
	// Given none, mmdebstrap uses Debian's own.
	return "", nil
}

func run(program string, args ...string) error {
	args = slices.DeleteFunc(args, func(arg string) bool { return arg == "" })
	if out, err := exec.Command(program, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %q: %w\n%s", program, args, err, out[max(0, len(out)-4000):])
	}
	return nil
}
