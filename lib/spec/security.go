package spec

import (
	"fmt"
	"slices"
	"strings"

	"sdme/lib/caps"
	"sdme/lib/fault"
	"sdme/lib/idmap"
	"sdme/lib/state"
)

// DefaultProfile is sdme's own AppArmor profile.
const DefaultProfile = "sdme-default"

// Security is how a container is confined beyond what nspawn always does.
type Security struct {
	Userns bool
	// IDs is the container's own range of user IDs. Chown says that its layers cannot be idmapped, so
	// nspawn copies them up and changes their owners.
	IDs   idmap.Range
	Chown bool

	Nested bool
	// Hardened confines its apps further.
	Hardened                  bool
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
		state.Bool("HARDENED", &s.Hardened),
		state.Strings("ADD_CAPS", ',', &s.AddCaps),
		state.Strings("DROP_CAPS", ',', &s.DropCaps),
		state.Bool("NO_NEW_PRIVS", &s.NoNewPrivileges),
		state.Bool("READ_ONLY", &s.ReadOnly),
		state.Strings("SYSCALL_FILTER", ',', &s.SyscallFilter),
		state.String("APPARMOR_PROFILE", &s.AppArmorProfile),
	}
}

func (s *Security) normalize() (err error) {
	if s.AddCaps, err = normalize(s.AddCaps, caps.Name); err != nil {
		return err
	}
	if s.DropCaps, err = normalize(s.DropCaps, caps.Name); err != nil {
		return err
	}
	const word = "abcdefghijklmnopqrstuvwxyz0123456789_-"
	s.SyscallFilter, err = normalize(s.SyscallFilter, func(filter string) (string, error) {
		if call := strings.TrimPrefix(strings.TrimPrefix(filter, "~"), "@"); call == "" ||
			strings.Trim(call, word) != "" {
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

// Harden adds the settings of --hardened, or of --strict, to a valid Spec. A capability, system call
// or profile that the Spec already names takes precedence.
func (s *Spec) Harden(drops []string, strict bool) {
	s.Userns, s.NoNewPrivileges, s.Private, s.Hardened = true, true, true, true
	if strict {
		drops = caps.Without(caps.All(), caps.Minimal(), []string{"CAP_SYS_ADMIN"}) // systemd needs CAP_SYS_ADMIN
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

// CheckDHCP refuses a container that could never get its address.
func (s *Spec) CheckDHCP() error {
	for _, name := range s.ContainerDrops() {
		if s.NeedsNetworkd() && slices.Contains(dhcpCaps, name) {
			return fault.Usagef("without %s, the container cannot get an address by DHCP", name).
				Hint("keep it, or put the container in a pod that has the veth: --pod POD")
		}
	}
	return nil
}

// ContainerDrops returns the capabilities that are dropped from the whole container. Those that DHCP
// needs are dropped only from its apps.
func (s *Spec) ContainerDrops() []string {
	if s.HasLink() && len(s.AppNames()) > 0 {
		return caps.Without(s.DropCaps, dhcpCaps)
	}
	return s.DropCaps
}
