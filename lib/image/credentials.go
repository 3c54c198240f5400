package image

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strings"

	dockerconfig "github.com/docker/cli/cli/config"
	"github.com/docker/cli/cli/config/configfile"
	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"

	"sdme/lib/fault"
	"sdme/lib/text"
)

// loginFiles lists where docker login and podman login keep credentials: for
// root, and for the user who ran sudo.
func loginFiles() []string {
	files := []string{os.Getenv("REGISTRY_AUTH_FILE")}
	under := func(dir string, names ...string) {
		for _, name := range names {
			if dir != "" {
				files = append(files, filepath.Join(dir, name))
			}
		}
	}
	under(os.Getenv("DOCKER_CONFIG"), "config.json")
	under(os.Getenv("XDG_RUNTIME_DIR"), "containers/auth.json")
	under(fmt.Sprintf("/run/containers/%d", os.Getuid()), "auth.json")
	under(os.Getenv("HOME"), ".docker/config.json", ".config/containers/auth.json")
	if caller, err := user.Lookup(os.Getenv("SUDO_USER")); err == nil {
		under("/run/user/"+caller.Uid, "containers/auth.json")
		under(caller.HomeDir, ".docker/config.json", ".config/containers/auth.json")
	}
	return files
}

// credentials finds the login for a repository, if there is one.
func (r Registries) credentials(repo name.Repository) (authn.Authenticator, error) {
	keys := []string{repo.RegistryStr()}
	if repo.RegistryStr() == name.DefaultRegistry {
		keys = []string{authn.DefaultAuthKey, "docker.io"}
	}
	for _, content := range r.Logins {
		file, err := dockerconfig.LoadFromReader(strings.NewReader(content))
		if err != nil {
			return nil, fault.Errorf("cannot read the logins in an image pull secret").
				Hint("give it the JSON that docker login writes")
		}
		// A pull secret must not be able to name a program to run on the host.
		file.CredentialsStore, file.CredentialHelpers = "", nil
		if login := r.loginIn(file, keys, "an image pull secret"); login != nil {
			return login, nil
		}
	}
	if repo.RegistryStr() == name.DefaultRegistry && r.Config.DockerUser != "" && r.Config.DockerToken != "" {
		return &authn.Basic{Username: r.Config.DockerUser, Password: r.Config.DockerToken}, nil
	}
	for _, path := range loginFiles() {
		content, err := text.ReadFile(path)
		if err != nil {
			continue
		}
		file, err := dockerconfig.LoadFromReader(strings.NewReader(content))
		if err != nil {
			return nil, fault.Errorf("cannot read the logins in %s", path).Hint("fix or remove that file")
		}
		if login := r.loginIn(file, keys, path); login != nil {
			return login, nil
		}
	}
	return authn.Anonymous, nil
}

func (r Registries) loginIn(file *configfile.ConfigFile, keys []string, path string) authn.Authenticator {
	for _, key := range keys {
		login, err := file.GetAuthConfig(key)
		if err != nil {
			r.Notes.Debugf("the credential helper of %s: %v", path, err)
		} else if login.Username != "" || login.IdentityToken != "" || login.RegistryToken != "" {
			r.Notes.Debugf("using the login for %s in %s", key, path)
			return authn.FromConfig(authn.AuthConfig{
				Username: login.Username, Password: login.Password, IdentityToken: login.IdentityToken,
				RegistryToken: login.RegistryToken,
			})
		}
	}
	return nil
}

// fixedLogin is a keychain with one answer.
type fixedLogin struct{ authn.Authenticator }

func (f fixedLogin) Resolve(authn.Resource) (authn.Authenticator, error) { return f.Authenticator, nil }
