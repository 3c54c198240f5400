// Package spec says what a container is: its settings, their keys in the state file, and the rules
// that they follow. It reads and changes nothing on the host.
package spec

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"sdme/lib/allow"
	"sdme/lib/name"
	"sdme/lib/state"
	"sdme/lib/text"
	"sdme/lib/unitfile"
)

// Spec holds all the settings of a container. They flow one way: from flags, through Validate and the
// state file, to the nspawn command line.
type Spec struct {
	Name      string
	Created   int64 // Unix time
	MachineID string
	// Rootfs names the root filesystem. Without one, the container is a clone of the host.
	Rootfs string
	// BaseImage is the ID of an unpacked image that boots in place of a root filesystem, for a build.
	BaseImage string
	// Submounts are the host's mounts that a clone has an overlay for.
	Submounts []string
	// Ephemeral containers are removed when the command that created them ends, so their files are
	// never synced.
	Ephemeral bool
	// Detached keeps an ephemeral container until it stops, even after that command has ended.
	Detached bool
	Enabled  bool
	Restart  string

	// Try makes a clone that sees the host's units, fstab and /tmp, and whose boot starts none of them.
	Try bool
	// KeepTmp makes /tmp an ordinary directory instead of a tmpfs, for a build or a try.
	KeepTmp    bool
	OpaqueDirs []string
	Masked     []string
	// MasksAtBoot puts Masked on systemd's command line, for a system that creates /etc when it boots.
	MasksAtBoot bool
	// CallerAccount is a line for /etc/passwd, and CallerGroups are lines for /etc/group. They describe
	// the user who made a clone, if the host knows that user only from a directory service.
	CallerAccount string
	CallerGroups  []string
	Binds         []Bind
	// Devices are devices of the host, or directories of them.
	Devices []Bind
	// Hostname replaces the container's name as its host name.
	Hostname string
	Env      []string
	LogLevel string

	Network
	Limits
	Security
	Privacy
	Apps
	OneCommand
	Cron

	// Owner is the ID of the command that an ephemeral container belongs to, and is removed with.
	Owner string
	// Replaces is the machine ID of the container that was set aside to make room for this one.
	Replaces string
	// PreferUserns asks Create for a user namespace if one can be had without copying the layers.
	// It is not stored.
	PreferUserns bool
	// ExtraIDBlocks asks Create for that many more blocks of user IDs. It is not stored.
	ExtraIDBlocks int
	// Sudoer tells Create to let the user with this ID run sudo without a password. It is not stored.
	Sudoer int
}

func (s *Spec) Fields() []state.Field {
	return append(slices.Concat(s.Network.fields(), s.Limits.fields(), s.Security.fields(), s.Privacy.fields(),
		s.Apps.fields(), s.OneCommand.fields(), s.Cron.fields()),
		state.String("NAME", &s.Name),
		state.Int("CREATED", &s.Created),
		state.String("MACHINE_ID", &s.MachineID),
		state.String("ROOTFS", &s.Rootfs),
		state.String("BASE_IMAGE", &s.BaseImage).Required(),
		state.Strings("SUBMOUNTS", ',', &s.Submounts),
		state.Bool("EPHEMERAL", &s.Ephemeral),
		state.Bool("DETACHED", &s.Detached),
		state.Bool("ENABLED", &s.Enabled),
		state.String("RESTART_POLICY", &s.Restart),
		state.Bool("TRY", &s.Try).Required(),
		state.Bool("KEEP_TMP", &s.KeepTmp),
		state.Strings("OPAQUE_DIRS", ',', &s.OpaqueDirs),
		state.Strings("MASKED_SERVICES", ',', &s.Masked),
		state.Bool("MASKS_AT_BOOT", &s.MasksAtBoot),
		state.String("CALLER_ACCOUNT", &s.CallerAccount),
		state.Strings("CALLER_GROUPS", '|', &s.CallerGroups),
		state.Values("BINDS", '|', &s.Binds, ParseBind, Bind.String),
		state.Values("DEVICES", '|', &s.Devices, ParseBind, Bind.String),
		state.String("HOSTNAME", &s.Hostname),
		state.Strings("ENVS", '|', &s.Env),
		state.String("SYSTEMD_LOG_LEVEL", &s.LogLevel),
		state.String("OWNER", &s.Owner),
		state.String("REPLACES", &s.Replaces),
	)
}

// Validate checks the Spec of a new container, and normalizes it. It looks at nothing outside
// the Spec. A release may make these rules stricter, because stored containers are not held to them.
func (s *Spec) Validate() error {
	if err := s.Normalize(); err != nil {
		return err
	}
	levels := []string{"emerg", "alert", "crit", "err", "warning", "notice", "info", "debug"}
	if s.LogLevel != "" && !slices.Contains(levels, s.LogLevel) {
		return fmt.Errorf("log level %q is not one of %s", s.LogLevel, strings.Join(levels, ", "))
	}
	for _, variable := range s.Env {
		if err := s.CheckEnv(variable); err != nil {
			return err
		}
	}
	for i, port := range s.Ports {
		if slices.ContainsFunc(s.Ports[:i], port.Clashes) {
			return fmt.Errorf("the host's port %d/%s is given twice", port.Host, port.Protocol)
		}
	}
	for _, name := range s.DropCaps {
		if slices.Contains(s.AddCaps, name) {
			return fmt.Errorf("%s is both added and dropped", name)
		}
	}
	if p := s.AppArmorProfile; !strings.HasPrefix(p, "/") && strings.Contains(strings.ReplaceAll(p, "//", ""), "/") {
		return fmt.Errorf("%q is not the name of an AppArmor profile; give its name, and not its file", p)
	}
	if err := s.checkPrivacy(); err != nil {
		return err
	}
	return s.Limits.Check()
}

// Normalize gives paths and names their normal form, and adds the settings that others imply.
// It fails only for a Spec that sdme could not act on, or could not safely write into a path or a
// unit file. Stored containers pass through it, so it must never become stricter.
func (s *Spec) Normalize() (err error) {
	if s.Rootfs != "" {
		if err := name.Check("root filesystem", s.Rootfs); err != nil {
			return err
		}
	}
	if strings.Trim(s.BaseImage, "0123456789abcdef") != "" {
		return fmt.Errorf("%q is not an image's ID", s.BaseImage)
	}
	if strings.Trim(s.MachineID, "0123456789abcdef") != "" || len(s.MachineID)%32 != 0 {
		return fmt.Errorf("machine ID %q is not 32 hexadecimal digits", s.MachineID)
	}
	if !slices.Contains([]string{"", "no", "on-failure"}, s.Restart) {
		return fmt.Errorf("restart policy %q is neither no nor on-failure", s.Restart)
	}
	if s.AppPod != "" && s.Pod == "" && (s.Userns || len(s.Ports) > 0) {
		s.Pod = s.AppPod // an app in a user namespace cannot join the pod later, and ports lead to the container
	} else if s.AppPod != "" && s.Pod != s.AppPod && s.Userns {
		return fmt.Errorf("in a user namespace, the app cannot leave its container's pod %s", s.Pod)
	}
	if s.Sandbox && !s.HasGateway() {
		s.Allow = []string{allow.None}
	}
	if s.HasGateway() && s.AppPod != "" {
		return errOtherNetwork
	}
	if s.Nested && s.Pod == "" && !s.HasLink() && !s.HasGateway() {
		s.Veth = true
	}
	if err := s.Network.normalize(); err != nil {
		return err
	}

	if err := s.Security.normalize(); err != nil {
		return err
	}
	if err := s.Privacy.normalize(); err != nil {
		return err
	}
	if err := errors.Join(s.Apps.check(), s.checkOneCommand(), s.Cron.check(), checkHostname(s.Hostname)); err != nil {
		return err
	}
	if s.Submounts, err = normalize(s.Submounts, insidePath); err != nil {
		return fmt.Errorf("submount %w", err)
	}
	slices.Sort(s.Submounts)
	if s.OpaqueDirs, err = normalize(s.OpaqueDirs, insidePath); err != nil {
		return fmt.Errorf("opaque directory %w", err)
	}
	s.Masked, err = normalize(s.Masked, unitfile.Name)
	return err
}

// OwnHostname is the container's host name.
func (s *Spec) OwnHostname() string { return cmp.Or(s.Hostname, s.Name) }

// OwnNames is what the container is called in its /etc/hosts.
func (s *Spec) OwnNames() string { return strings.TrimSpace(s.Hostname + " " + s.Name) }

func checkHostname(hostname string) error {
	for label := range strings.SplitSeq(hostname, ".") {
		if hostname != "" && (len(hostname) > 64 || label == "" || label != strings.Trim(label, "-") ||
			strings.Trim(strings.ToLower(label), "abcdefghijklmnopqrstuvwxyz0123456789-") != "") {
			return fmt.Errorf("%q is not a host name: use at most 64 letters, digits, inner hyphens and dots", hostname)
		}
	}
	return nil
}

// normalize maps each item to its normal form, and drops repeats.
func normalize(items []string, normal func(string) (string, error)) (out []string, err error) {
	for _, item := range items {
		if item, err = normal(item); err != nil {
			return nil, err
		} else if !slices.Contains(out, item) {
			out = append(out, item)
		}
	}
	return out, nil
}

func insidePath(path string) (string, error) {
	if !filepath.IsAbs(path) || filepath.Clean(path) == "/" || slices.Contains(strings.Split(path, "/"), "..") {
		return "", fmt.Errorf(`%q is not an absolute path below / without ".."`, path)
	}
	return filepath.Clean(path), nil
}

// CheckEnv accepts a KEY=VALUE that systemd will pass on.
func CheckEnv(variable string) error {
	key, value, ok := strings.Cut(variable, "=")
	invalid := func(r rune) bool {
		return r != '_' && (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9')
	}
	switch {
	case key == "" || strings.ContainsFunc(key, invalid) || key[0] <= '9':
		return fmt.Errorf("%q is not a variable's name: use letters, digits and _, with no digit first%s", key,
			text.NameOddCharacter(key))
	case !ok:
		return fmt.Errorf("variable %s has no value: write %[1]s=VALUE", key)
	case !utf8.ValidString(value) || strings.Contains(value, "\x00"):
		return fmt.Errorf("the value of %s is not UTF-8 text, which systemd requires", key)
	}
	return nil
}
