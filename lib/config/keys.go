package config

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"sdme/lib/caps"
	"sdme/lib/name"
	"sdme/lib/size"
	"sdme/lib/text"
	"sdme/lib/unitfile"
)

// kind says how a value is written in the file.
type kind int

const (
	quoted kind = iota
	bare
	secret
	commands
)

// key is one setting, tied to its field of a Config.
type key struct {
	name, initial string
	kind          kind
	get           func() string
	set           func(string) error
}

func (c *Config) keys() []key {
	keys := []key{
		boolKey("interactive", "true", &c.Interactive),
		stringKey("datadir", DefaultDatadir, &c.Datadir, folder),
		secondsKey("boot_timeout", "60", &c.BootTimeout, 1),
		boolKey("join_as_sudo_user", "true", &c.JoinAsSudoUser),
		listKey("host_rootfs_opaque_dirs", "/etc/systemd/system,/var/log", &c.HostOpaqueDirs, folder),
		listKey("default_create_masked_services", "systemd-resolved.service", &c.MaskedServices, unitfile.Name),
		listKey("hardened_drop_caps", "CAP_SYS_PTRACE,CAP_NET_RAW,CAP_SYS_RAWIO,CAP_SYS_BOOT", &c.HardenedDropCaps,
			caps.Name),
		stringKey("default_output_format", "", &c.OutputFormat, oneOf("", "table", "json", "json-pretty")),
		intKey("tasks_max", "16384", &c.TasksMax, 1, 32),
		intKey("undo_keep", "10", &c.UndoKeep, 1, 1),
		secondsKey("stop_timeout_graceful", "90", &c.StopTimeoutGraceful, 1),
		secondsKey("stop_timeout_terminate", "30", &c.StopTimeoutTerminate, 1),
		secondsKey("stop_timeout_kill", "15", &c.StopTimeoutKill, 1),
		secondsKey("restart_sec", "1", &c.RestartDelay, 0),
		boolKey("auto_fs_gc", "true", &c.AutoGC),
		secondsKey("manager_idle_timeout", "60", &c.ManagerIdleTimeout, 1),
		stringKey("docker_user", "", &c.DockerUser, anything),
		{"docker_token", "", secret, func() string {
			return c.DockerToken
		}, func(s string) error { c.DockerToken = s; return nil }},
		listKey("registry_mirrors", "", &c.RegistryMirrors, mirror),
		listKey("insecure_registries", "", &c.InsecureRegistries, registryHost),
		stringKey("oci_cache_dir", "", &c.CacheDir, optional(folder)),
		sizeKey("oci_cache_max_size", "10G", &c.CacheMaxSize),
		secondsKey("oci_manifest_cache_ttl", "900", &c.ManifestCacheTTL, 0),
		secondsKey("http_timeout", "30", &c.HTTPTimeout, 1),
		secondsKey("http_body_timeout", "300", &c.HTTPBodyTimeout, 1),
		sizeKey("max_download_size", "50G", &c.MaxDownloadSize),
		stringKey("default_base_fs", "", &c.DefaultBaseFS, optional(rootfsName)),
		stringKey("default_kube_registry", "docker.io", &c.KubeRegistry, registryPrefix),
		stringKey("default_export_fs", "ext4", &c.ExportFS, oneOf("ext4", "btrfs")),
		sizeKey("default_export_free_space", "256M", &c.ExportFreeSpace),
		stringKey("vm_kernel", "", &c.VMKernel, optional(folder)),
		boolKey("update_check.enabled", "true", &c.Update.Enabled),
		intKey("update_check.check_interval_hours", "24", &c.Update.Interval, time.Hour, 0),
		stringKey("update_check.version_url", "", &c.Update.VersionURL, optional(secureURL())),
		stringKey("update_check.binary_url_template", "", &c.Update.BinaryURL, optional(secureURL("{tool}"))),
		stringKey("update_check.checksums_url_template", "", &c.Update.ChecksumsURL, optional(secureURL())),
		stringKey("update_check.public_key", "", &c.UpdateKey, optional(minisignKey)),
	}
	for _, family := range []string{"debian", "fedora", "arch", "suse", "nixos", "unknown"} {
		for _, hook := range []string{"import_prehook", "export_prehook", "export_vm_prehook"} {
			keys = append(keys, c.hookKey("distros."+family+"."+hook))
		}
	}
	return keys
}

// check validates a value, and returns its normal form.
type check func(string) (string, error)

func stringKey(name, initial string, v *string, valid check) key {
	return key{name, initial, quoted, func() string { return *v }, func(s string) error {
		s, err := valid(strings.TrimSpace(s))
		if err == nil {
			*v = s
		}
		return err
	}}
}

func listKey(name, initial string, v *[]string, valid check) key {
	return key{name, initial, quoted, func() string { return strings.Join(*v, ",") }, func(s string) (err error) {
		items := text.List(s)
		for i := range items {
			if items[i], err = valid(items[i]); err != nil {
				return err
			}
		}
		*v = items
		return nil
	}}
}

func boolKey(name, initial string, v *bool) key {
	return key{name, initial, bare, func() string { return strconv.FormatBool(*v) }, func(s string) (err error) {
		*v, err = text.Bool(s)
		return err
	}}
}

func intKey[T ~int | ~int64](name, initial string, v *T, unit T, least int64) key {
	return key{name, initial, bare, func() string {
		return strconv.FormatInt(int64(*v/unit), 10)
	}, func(s string) error {
		n, err := strconv.ParseInt(strings.TrimSpace(s), 10, 32)
		if err != nil || n < least {
			return fmt.Errorf("%q is not a whole number of at least %d", s, least)
		}
		*v = T(n) * unit
		return nil
	}}
}

func secondsKey(name, initial string, v *time.Duration, least int64) key {
	return intKey(name, initial, v, time.Second, least)
}

func sizeKey(name, initial string, v *size.Bytes) key {
	return key{name, initial, quoted, func() string { return v.String() }, v.Set}
}

// hookKey declares a setting that takes a JSON array of commands, or a single command.
func (c *Config) hookKey(name string) key {
	get := func() string {
		if list, ok := c.hooks[name]; ok {
			return formatCommands(list)
		}
		return ""
	}
	return key{name, "", commands, get, func(s string) error {
		var list []string
		if s = strings.TrimSpace(s); strings.HasPrefix(strings.Join(strings.Fields(s), ""), `["`) || s == "[]" {
			if json.Unmarshal([]byte(s), &list) != nil {
				return fmt.Errorf(`%q is not a list such as ["first command", "second command"]`, s)
			}
		} else if s != "" {
			list = []string{s}
		}
		c.hooks[name] = list
		return nil
	}}
}

func formatCommands(list []string) string {
	items := make([]string, len(list))
	for i, command := range list {
		items[i] = quote(command)
	}
	return "[" + strings.Join(items, ", ") + "]"
}

// quote writes a string that TOML and JSON both read.
func quote(s string) string {
	var out strings.Builder
	for _, r := range s {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case r < ' ' || r == 0x7f:
			fmt.Fprintf(&out, `\u%04x`, r)
		default:
			out.WriteRune(r)
		}
	}
	return `"` + out.String() + `"`
}

func anything(s string) (string, error) { return s, nil }

func rootfsName(s string) (string, error) { return s, name.Check("root filesystem", s) }

func optional(valid check) check {
	return func(s string) (string, error) {
		if s == "" {
			return "", nil
		}
		return valid(s)
	}
}

func oneOf(choices ...string) check {
	return func(s string) (string, error) {
		if !slices.Contains(choices, s) {
			return "", fmt.Errorf("%q is not one of %q", s, choices)
		}
		return s, nil
	}
}

func folder(s string) (string, error) {
	if !filepath.IsAbs(s) || filepath.Clean(s) == "/" || slices.Contains(strings.Split(s, "/"), "..") ||
		text.Printable(s) != s {
		return "", fmt.Errorf(`%q is not an absolute path below / without ".."`, s)
	}
	return filepath.Clean(s), nil
}

func secureURL(placeholders ...string) check {
	return func(s string) (string, error) {
		if !strings.HasPrefix(s, "https://") || strings.Contains(s, " ") {
			return "", errors.New("this is not an https:// URL")
		}
		for _, placeholder := range placeholders {
			if !strings.Contains(s, placeholder) {
				return "", fmt.Errorf("the URL has no %s, as in https://HOST/{version}/{tool}-{arch}-linux",
					placeholder)
			}
		}
		return s, nil
	}
}

// minisignKey accepts a public key, or the whole of a minisign.pub.
func minisignKey(s string) (string, error) {
	s = strings.TrimSpace(s[strings.LastIndex(s, "\n")+1:])
	if raw, err := base64.StdEncoding.DecodeString(s); err != nil || len(raw) != 42 || string(raw[:2]) != "Ed" {
		return "", errors.New("this is not a minisign public key, the line of minisign.pub that starts with RW")
	}
	return s, nil
}

func registryHost(s string) (string, error) {
	if s == "" || strings.ContainsAny(s, "/= \t@") {
		return "", fmt.Errorf("%q is not HOST or HOST:PORT", s)
	}
	return s, nil
}

// registryPrefix accepts what makes a short image name whole, when put before it.
func registryPrefix(s string) (string, error) {
	s = strings.TrimSuffix(s, "/")
	if host, _, _ := strings.Cut(s, "/"); !NamesRegistry(host+"/") || strings.HasSuffix(host, ":") ||
		strings.ContainsAny(s, "= \t@") {
		return "", fmt.Errorf("%q is not HOST[:PORT][/PREFIX], such as registry.example:5000", s)
	}
	return s, nil
}

// NamesRegistry says whether an image's name starts with a host.
func NamesRegistry(image string) bool {
	first, _, more := strings.Cut(image, "/")
	return more && (first == "localhost" || strings.ContainsAny(first, ".:"))
}

func mirror(s string) (string, error) {
	registry, host, _ := strings.Cut(s, "=")
	host, _, _ = strings.Cut(host, "/")
	for _, part := range []string{registry, host} {
		if _, err := registryHost(part); err != nil || strings.HasSuffix(part, ":") {
			return "", fmt.Errorf("%q is not REGISTRY=HOST, such as docker.io=mirror.example:5000", s)
		}
	}
	return s, nil
}
