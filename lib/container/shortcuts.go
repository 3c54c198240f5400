package container

import (
	"fmt"
	"path/filepath"
)

// What a boot can do without, and still be that of a real machine.
var (
	// idleUnits do nothing in a container, or what a later unit does again.
	idleUnits = []string{
		"console-getty.service", "dev-hugepages.mount", "sys-fs-fuse-connections.mount", "systemd-remount-fs.service",
		"systemd-tmpfiles-setup-dev-early.service",
	}
	// idleGenerators act on disks, firmware, consoles or a kernel's command line.
	idleGenerators = []string{"getty", "gpt-auto", "hibernate-resume", "import", "run", "tpm2", "bless-boot", "cryptsetup", "integritysetup", "veritysetup"}
)

// markUpdated spares the first boot the rebuilding of caches and system users, if the tree's
// package manager has seen to those. It runs ldconfig last, so that cache tells.
func (s *seeder) markUpdated(isHost bool) {
	usr, err := s.base.Stat("/usr")
	if err != nil || !isHost && !s.isSettled() {
		return
	}
	for _, stamp := range []string{"/etc/.updated", "/var/.updated"} {
		s.write(stamp, fmt.Sprintf("TIMESTAMP_NSEC=%d\n", usr.Mtim.Nano()), 0o644)
	}
}

func (s *seeder) isSettled() bool {
	cache, err := s.base.Stat("/etc/ld.so.cache")
	if err != nil || !s.base.Exists("/var/lib/systemd/catalog/database") {
		return false
	}
	sources := []string{"/usr/lib", "/usr/lib64", "/usr/local/lib", "/usr/lib/x86_64-linux-gnu", "/usr/lib/aarch64-linux-gnu"}
	for _, dir := range []string{"/usr/lib/sysusers.d", "/usr/local/lib/sysusers.d", "/etc/sysusers.d", "/etc/ld.so.conf.d"} {
		names, _ := s.base.ReadDir(dir) // no folder, nothing new
		for _, name := range append(names, ".") {
			sources = append(sources, filepath.Join(dir, name))
		}
	}
	for _, source := range sources {
		if st, err := s.base.Stat(source); err == nil && st.Mtim.Nano() > cache.Mtim.Nano() {
			return false
		}
	}
	return true
}
