package container

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"sdme/lib/caps"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/state"
	"sdme/lib/unitfile"
)

// DefaultProfile is sdme's own AppArmor profile.
const DefaultProfile = "sdme-default"

// Security is how a container is confined beyond what nspawn always does.
type Security struct {
	Userns bool
	// IDs is the container's own range. Chown says that its layers cannot be
	// idmapped, so that nspawn copies them up with other owners.
	IDs   idmap.Range
	Chown bool

	Nested                    bool
	AddCaps, DropCaps         []string
	NoNewPrivileges, ReadOnly bool
	SyscallFilter             []string
	AppArmorProfile           string
}

func (s *Security) fields() []state.Field {
	return []state.Field{
		state.Bool("USERNS", &s.Userns),
		state.Value("USERNS_RANGE", &s.IDs, idmap.Parse, idmap.Range.String),
		state.Bool("USERNS_CHOWN", &s.Chown),
		state.Bool("NESTED", &s.Nested),
		state.Strings("ADD_CAPS", ',', &s.AddCaps),
		state.Strings("DROP_CAPS", ',', &s.DropCaps),
		state.Bool("NO_NEW_PRIVS", &s.NoNewPrivileges),
		state.Bool("READ_ONLY", &s.ReadOnly),
		state.Strings("SYSCALL_FILTER", ',', &s.SyscallFilter),
		state.String("APPARMOR_PROFILE", &s.AppArmorProfile),
	}
}

func (s *Security) normalise() (err error) {
	if s.AddCaps, err = normalise(s.AddCaps, caps.Name); err != nil {
		return err
	}
	if s.DropCaps, err = normalise(s.DropCaps, caps.Name); err != nil {
		return err
	}
	const word = "abcdefghijklmnopqrstuvwxyz0123456789_-"
	s.SyscallFilter, err = normalise(s.SyscallFilter, func(filter string) (string, error) {
		if call := strings.TrimPrefix(strings.TrimPrefix(filter, "~"), "@"); call == "" || strings.Trim(call, word) != "" {
			return "", fmt.Errorf("%q is not a system call or @group, with ~ in front to deny it", filter)
		}
		return filter, nil
	})
	if p := s.AppArmorProfile; strings.Trim(strings.ToLower(p), word+"./") != "" || strings.HasPrefix(p, "-") {
		return fmt.Errorf("%q is not the name of an AppArmor profile", p)
	}
	if s.Userns = s.Userns || s.Nested; !s.Userns {
		s.IDs = idmap.Range{}
	}
	return err
}

// Harden adds the bundle --hardened, or --strict, to a valid Spec. What the Spec
// says of a capability, a system call or the profile wins.
func (s *Spec) Harden(drops []string, strict bool) {
	s.Userns, s.NoNewPrivileges, s.Private = true, true, true
	if strict {
		drops = caps.Without(caps.All(), caps.Minimal(), []string{"CAP_SYS_ADMIN"}) // systemd cannot do without the last
		for _, group := range []string{"@cpu-emulation", "@debug", "@obsolete", "@raw-io"} {
			if !slices.Contains(s.SyscallFilter, group) {
				s.SyscallFilter = append(s.SyscallFilter, "~"+group)
			}
		}
		if s.AppArmorProfile == "" {
			s.AppArmorProfile = DefaultProfile
		}
	}
	if s.HasLink() {
		drops = caps.Without(drops, dhcpCaps)
	}
	s.DropCaps = append(s.DropCaps, caps.Without(drops, s.AddCaps)...)
}

// dhcpCaps are what the container's networkd needs to get an address.
var dhcpCaps = []string{"CAP_NET_ADMIN", "CAP_NET_BIND_SERVICE", "CAP_NET_RAW"}

// checkDHCP refuses a container that could never get its address.
func (s *Spec) checkDHCP() error {
	for _, name := range s.ownDrops() {
		if s.needsNetworkd() && slices.Contains(dhcpCaps, name) {
			return fault.Usagef("without %s, the container cannot get an address by DHCP", name).Hint("keep it, or put the container in a pod that has the link: --pod POD")
		}
	}
	return nil
}

// ownDrops is what the whole container lacks. What DHCP needs is taken from its apps alone.
func (s *Spec) ownDrops() []string {
	if s.HasLink() && len(s.AppNames()) > 0 {
		return caps.Without(s.DropCaps, dhcpCaps)
	}
	return s.DropCaps
}

func (s *Spec) securityFlags() (flags []string) {
	if ownership := "off"; s.Userns {
		if s.Chown {
			ownership = "chown"
		}
		flags = append(flags, "--private-users="+s.IDs.String(), "--private-users-ownership="+ownership)
	}
	if s.Nested {
		// They count only within its own namespaces.
		flags = append(flags, "--capability=all", "--system-call-filter=@keyring bpf")
	}
	for flag, set := range map[string][]string{"--capability=": s.AddCaps, "--drop-capability=": s.ownDrops()} {
		if len(set) > 0 {
			flags = append(flags, flag+strings.Join(set, ","))
		}
	}
	slices.Sort(flags)
	if s.NoNewPrivileges {
		flags = append(flags, "--no-new-privileges=yes")
	}
	if s.ReadOnly {
		flags = append(flags, "--read-only")
	}
	for _, filter := range s.SyscallFilter {
		flags = append(flags, "--system-call-filter="+filter)
	}
	return flags
}

// denyGroups has the unit deny groups of system calls too. nspawn only takes a
// group off its own list by name, and so still allows those of its calls that
// the list has singly, such as ptrace.
func (s *Security) denyGroups(f *unitfile.File) {
	var denied, allowed []string
	for _, filter := range s.SyscallFilter {
		if strings.HasPrefix(filter, "~@") {
			denied = append(denied, filter[1:])
		} else if filter[0] != '~' {
			allowed = append(allowed, filter)
		}
	}
	if len(denied) > 0 {
		f.Set("SystemCallErrorNumber", "EPERM")
		f.Set("SystemCallFilter", "~"+strings.Join(denied, " "))
	}
	if len(denied) > 0 && len(allowed) > 0 {
		f.Set("SystemCallFilter", strings.Join(allowed, " "))
	}
}

// CheckProfile refuses a profile that is not loaded. Where AppArmor is off,
// systemd would start the container without it, and without a word.
func CheckProfile(profile string) error {
	if profile == "" {
		return nil
	}
	loaded, err := os.ReadFile("/sys/kernel/security/apparmor/profiles")
	if strings.Contains("\n"+string(loaded), "\n"+profile+" (") {
		return nil
	}
	problem := fault.Errorf("the AppArmor profile %s is not loaded", profile)
	if err != nil {
		problem = fault.Errorf("%w, and AppArmor is not enabled in this kernel", problem)
	}
	if profile != DefaultProfile {
		return problem.Hint("load it: apparmor_parser -r FILE")
	}
	return problem.Hint("sdme config apparmor-profile > /etc/apparmor.d/sdme-default && apparmor_parser -r /etc/apparmor.d/sdme-default")
}
