package image

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	dockerconfig "github.com/docker/cli/cli/config"
	"github.com/docker/cli/cli/config/configfile"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/moby/sys/user"
	"golang.org/x/sys/unix"

	"sdme/lib/account"
	"sdme/lib/fault"
	"sdme/lib/text"
	"sdme/lib/tree"
)

// loginFile is a file of docker login or podman login. owner is set if it is in a directory of the
// user who ran sudo.
type loginFile struct {
	path  string
	owner *user.User
}

// loginFiles lists where those programs keep credentials: for root, and for the user who ran sudo.
func loginFiles() []loginFile {
	var files []loginFile
	caller, isSudo := account.Caller()
	under := func(dir string, names ...string) {
		for _, name := range names {
			file := loginFile{path: filepath.Join(dir, name)}
			if isSudo && (caller.Home != "/" && tree.Within(file.path, caller.Home) || tree.Within(file.path,
				fmt.Sprint("/run/user/", caller.Uid))) {
				file.owner = &caller.User
			}
			if dir != "" {
				files = append(files, file)
			}
		}
	}
	under(os.Getenv("REGISTRY_AUTH_FILE"), "")
	under(os.Getenv("DOCKER_CONFIG"), "config.json")
	under(os.Getenv("XDG_RUNTIME_DIR"), "containers/auth.json")
	under(fmt.Sprintf("/run/containers/%d", os.Getuid()), "auth.json")
	under(os.Getenv("HOME"), ".docker/config.json", ".config/containers/auth.json")
	if isSudo {
		under(fmt.Sprint("/run/user/", caller.Uid), "containers/auth.json")
		under(caller.Home, ".docker/config.json", ".config/containers/auth.json")
	}
	return files
}

// credentials finds the login for a repository, if there is one.
func (r Registries) credentials(repo name.Repository) (authn.Authenticator, error) {
	for _, content := range append(slices.Clip(r.Logins), cmp.Or(os.Getenv("DOCKER_AUTH_CONFIG"), "{}")) {
		file, err := dockerconfig.LoadFromReader(strings.NewReader(content))
		if err != nil {
			return nil, fault.Errorf("cannot read the logins in an image pull secret").Hint("give it the JSON that " +
				"docker login writes")
		}
		// No helper is asked, because a pull secret must not be able to name a program to run on the host.
		if login := storedLogin(file, repo); login != nil {
			return login, nil
		}
	}
	if repo.RegistryStr() == name.DefaultRegistry && r.Config.DockerUser != "" && r.Config.DockerToken != "" {
		return &authn.Basic{Username: r.Config.DockerUser, Password: r.Config.DockerToken}, nil
	}
	for _, source := range loginFiles() {
		content, err := text.ReadFile(source.path)
		if err != nil {
			continue
		}
		file, err := dockerconfig.LoadFromReader(strings.NewReader(content))
		if err != nil {
			return nil, fault.Errorf("cannot read the logins in %s", source.path).Hint("fix or remove that file")
		}
		login, err := source.askHelper(file, repo)
		if err != nil {
			r.Notes.Debugf("the credential helper of %s: %v", source.path, err)
		}
		if login = cmp.Or(login, storedLogin(file, repo)); login != nil {
			r.Notes.Debugf("using the login for %s in %s", repo.RegistryStr(), source.path)
			return login, nil
		}
	}
	return authn.Anonymous, nil
}

// scope turns the key of a login into a registry and a path. A key that is a URL stands for the whole
// registry, as it does in Docker.
func scope(key string) (registry, within string) {
	_, rest, isURL := strings.Cut(key, "://")
	if !isURL {
		rest = key
	}
	registry, within, _ = strings.Cut(strings.TrimRight(rest, "/"), "/")
	if registry = strings.ToLower(registry); registry == "docker.io" || registry == "registry-1.docker.io" {
		registry = name.DefaultRegistry
	}
	if version, after, _ := strings.Cut(within, "/"); (version == "v1" || version == "v2") && (isURL || after == "") {
		within = after
	}
	return registry, within
}

// bestKey returns the key that matches the longest part of a repository's name, or "" if none matches.
// As in Kubernetes, a * stands for one label of a host name.
func bestKey(keys iter.Seq[string], repo name.Repository) (best string) {
	longest := -1
	for _, key := range slices.Sorted(keys) {
		registry, within := scope(key)
		wild, _ := path.Match(strings.ReplaceAll(registry, ".", "/"), strings.ReplaceAll(repo.RegistryStr(), ".", "/"))
		length := 2 * len(within)
		if registry == repo.RegistryStr() {
			length++
		} else if !wild {
			continue
		}
		if length > longest && tree.Within("/"+repo.RepositoryStr(), "/"+within) {
			best, longest = key, length
		}
	}
	return best
}

func storedLogin(file *configfile.ConfigFile, repo name.Repository) authn.Authenticator {
	logins := map[string]authn.AuthConfig{}
	for key, l := range file.AuthConfigs {
		if l.Username != "" || l.IdentityToken != "" || l.RegistryToken != "" {
			logins[key] = authn.AuthConfig{Username: l.Username, Password: l.Password, IdentityToken: l.IdentityToken,
				RegistryToken: l.RegistryToken}
		}
	}
	if key := bestKey(maps.Keys(logins), repo); key != "" {
		return authn.FromConfig(logins[key])
	}
	return nil
}

// askHelper runs the credential helper that a file names for a repository, if it names one.
func (f loginFile) askHelper(file *configfile.ConfigFile, repo name.Repository) (authn.Authenticator, error) {
	key := bestKey(maps.Keys(file.CredentialHelpers), repo)
	helper := file.CredentialsStore
	if key != "" {
		helper = file.CredentialHelpers[key]
	} else if key = bestKey(maps.Keys(file.AuthConfigs), repo); key == "" {
		key = strings.Replace(repo.RegistryStr(), name.DefaultRegistry, authn.DefaultAuthKey, 1)
	}
	if helper == "" || strings.Contains(helper, "/") {
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	// The shell looks the helper up with the PATH and the rights of its user.
	cmd := exec.CommandContext(ctx, "/bin/sh", "-c", `exec "$0" get`, "docker-credential-"+helper)
	if err := f.runAsOwner(cmd); err != nil {
		return nil, err
	}
	cmd.Stdin, cmd.WaitDelay = strings.NewReader(key), time.Second
	out, err := cmd.Output()
	var answer struct{ Username, Secret string }
	if err != nil || json.Unmarshal(out, &answer) != nil || answer.Secret == "" {
		return nil, err
	} else if answer.Username == "<token>" {
		return authn.FromConfig(authn.AuthConfig{IdentityToken: answer.Secret}), nil
	}
	return &authn.Basic{Username: answer.Username, Password: answer.Secret}, nil
}

// runAsOwner gives a helper the identity, home and session bus of the user whose file names it.
func (f loginFile) runAsOwner(cmd *exec.Cmd) error {
	var st unix.Stat_t
	if err := unix.Stat(f.path, &st); err != nil {
		return err
	}
	owner := f.owner
	if owner == nil && st.Uid != 0 {
		found, known := account.LookUp(fmt.Sprint(st.Uid))
		if !known {
			return fmt.Errorf("its owner %d is not a user", st.Uid)
		}
		owner = &found.User
	}
	if owner == nil || os.Geteuid() != 0 {
		return nil
	}
	runtimeDir := fmt.Sprint("/run/user/", owner.Uid)
	cmd.Dir, cmd.Env = "/", append(os.Environ(),
		"HOME="+owner.Home, "USER="+owner.Name, "LOGNAME="+owner.Name, "XDG_RUNTIME_DIR="+runtimeDir,
		"DBUS_SESSION_BUS_ADDRESS=unix:path="+runtimeDir+"/bus",
		fmt.Sprintf("PATH=%s:%s/.local/bin:%[2]s/bin", os.Getenv("PATH"), owner.Home))
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: uint32(owner.Uid),
		Gid: uint32(owner.Gid)}}
	return nil
}

// fixedLogin is a keychain with one answer.
type fixedLogin struct{ authn.Authenticator }

func (f fixedLogin) Resolve(authn.Resource) (authn.Authenticator, error) { return f.Authenticator, nil }
