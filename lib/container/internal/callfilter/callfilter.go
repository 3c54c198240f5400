// Package callfilter saves systemd-nspawn from compiling its system call filters at every start, which
// is most of its time.
//
// The list of calls stays nspawn's. Once for each set of flags, Record runs nspawn with a program of
// ours, and reads the compiled filters from the kernel. Later starts install those, and tell nspawn
// to make none. They are never read from a real container, which could have added to them.
package callfilter

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"hash/fnv"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/seccomp"
	"sdme/lib/systemd"
)

// dir is in the service manager's /run, so a recording lasts until the next boot.
const dir = "/run/sdme/filters"

// Off is the variable that tells nspawn to install no filter. It does not pass that on to the container.
const Off = "SYSTEMD_SECCOMP=0"

// Recording stands for the filters of one version of nspawn, with one set of flags.
type Recording struct {
	// argv is nspawn, with the flags that affect its filters.
	argv []string
	key  string
}

// For returns the recording that fits a command line of nspawn. It is nil if there can be none: the
// filters also bind nspawn's own setup, which a denied call could break.
func For(argv []string) *Recording {
	r := &Recording{argv: argv[:1:1]}
	for _, arg := range argv[1:] {
		flag, value, _ := strings.Cut(arg, "=")
		if flag == "--" {
			break
		} else if flag == "--system-call-filter" && strings.Contains(value, "~") || flag == "--suppress-sync" {
			return nil
		} else if slices.Contains([]string{"--capability", "--drop-capability", "--system-call-filter"}, flag) {
			r.argv = append(r.argv, arg)
		}
	}
	key := fnv.New128a()
	fmt.Fprintf(key, "%q", r.argv)
	// The cache of the dynamic linker is written again when libseccomp is upgraded.
	for _, path := range []string{argv[0], "/etc/ld.so.cache"} {
		var st unix.Stat_t
		_ = unix.Stat(path, &st) // a missing file counts as one that never changes
		fmt.Fprint(key, st.Ino, st.Size, st.Ctim)
	}
	r.key = hex.EncodeToString(key.Sum(nil))
	return r
}

func (r *Recording) path() string { return filepath.Join(dir, r.key) }

// Load returns the filters in the order in which to install them. There are none if the attempt to
// record them has failed, and tried is false if there has been no attempt.
func (r *Recording) Load() (filters []seccomp.Filter, tried bool) {
	content, err := os.ReadFile(r.path())
	if err != nil {
		return nil, false
	} else if json.Unmarshal(content, &filters) != nil {
		return nil, true
	}
	return filters, true
}

// workPrefix starts the name of the directory in /run that exists while a recording is made.
const workPrefix = "sdme-filter-"

// Start has the service manager run Record, and does not wait for it. command is the start of a
// command line that calls Record with the rest.
func (r *Recording) Start(ctx context.Context, bus *systemd.Conn, command ...string) error {
	set, argv := systemd.Set, slices.Concat(command, r.argv)
	return bus.StartTransient(ctx, workPrefix+r.key+".service", []systemd.Property{
		set("Description", "recording of the system call filters of systemd-nspawn"),
		set("ExecStartEx", []systemd.Command{{Path: argv[0], Argv: argv,
			Flags: []string{"ignore-failure", "no-env-expand"}}}),
		set("RuntimeDirectory", []string{workPrefix + r.key}),
		set("RuntimeDirectoryMode", uint32(0o700)),
		set("RuntimeMaxUSec", uint64(time.Minute.Microseconds())),
		set("Slice", "system.slice"),
		set("Delegate", true),
		set("CollectMode", "inactive-or-failed"),
		set("LogLevelMax", int32(5)),
	})
}

// AwaitRecordings gives those that are being made a moment to finish, so that none outlasts the
// container that asked for it.
func AwaitRecordings() {
	for range 200 {
		if busy, _ := filepath.Glob("/run/" + workPrefix + "*"); len(busy) == 0 { // the pattern is valid
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
}
