package image

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/remote/transport"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"sdme/lib/config"
	"sdme/lib/datadir"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/progress"
)

// Registries pulls and pushes images.
type Registries struct {
	Config *config.Config
	Notes  datadir.Notes
	// Scratch is a directory for downloads when the cache is off.
	Scratch string
	// Fresh asks the registry for a tag's digest, however recently it was asked.
	Fresh bool
	// Logins are the contents of further credential files, in the format of docker login. They are
	// tried first.
	Logins []string
}

// ParseReference reads an image reference. One with no registry refers to Docker Hub.
func (r Registries) ParseReference(s string) (name.Reference, error) {
	s = strings.TrimPrefix(s, "docker://")
	ref, err := name.ParseReference(s)
	if err == nil && r.insecure(ref.Context().RegistryStr()) {
		return name.ParseReference(s, name.Insecure)
	}
	return ref, err
}

func (r Registries) insecure(host string) bool {
	bare, _, _ := net.SplitHostPort(host)
	return slices.Contains(r.Config.InsecureRegistries, host) ||
		bare != "" && slices.Contains(r.Config.InsecureRegistries, bare)
}

// RoundTrip retries the first ping and the request for a token. Package fetch retries the rest.
func (t *guarded) RoundTrip(request *http.Request) (*http.Response, error) {
	isContent := strings.Contains(request.URL.Path, "/manifests/") || strings.Contains(request.URL.Path, "/blobs/") ||
		request.Response != nil
	for pause := 200 * time.Millisecond; ; pause *= 2 {
		response, err := t.send(request)
		failure := err
		if err == nil {
			failure = &fetch.StatusError{Code: response.StatusCode}
		}
		if isContent || !fetch.Passing(failure) || pause > 800*time.Millisecond || request.Context().Err() != nil ||
			request.Body != nil && request.GetBody == nil {
			return response, err
		} else if err == nil {
			response.Body.Close()
		}
		time.Sleep(pause)
		if request = request.Clone(request.Context()); request.Body != nil {
			if request.Body, err = request.GetBody(); err != nil {
				return nil, err
			}
		}
	}
}

// send allows plain HTTP only to this machine and to insecure registries. The library would also
// fall back to plain HTTP, and send the password over it, for any private address.
func (t *guarded) send(request *http.Request) (*http.Response, error) {
	if t.insecure(request.URL.Host) {
		return t.lax.RoundTrip(request)
	}
	if host := request.URL.Hostname(); request.URL.Scheme != "https" && host != "localhost" &&
		!net.ParseIP(host).IsLoopback() {
		return nil, errors.New("plain HTTP needs the setting insecure_registries")
	}
	return t.strict.RoundTrip(request)
}

type guarded struct {
	Registries
	strict, lax *http.Transport
}

func (r Registries) transport() http.RoundTripper {
	t := &guarded{r, fetch.Transport(r.Config), fetch.Transport(r.Config)}
	t.lax.TLSClientConfig = &tls.Config{InsecureSkipVerify: true}
	return t
}

// repository is one place to pull from. It connects when it is first needed.
type repository struct {
	name.Repository
	connect func() (http.RoundTripper, error)
}

// remote is an image's registry and its mirrors, behind the cache.
type remote struct {
	Registries
	ref   name.Reference
	cache *Cache
	// places holds the mirrors, followed by the registry itself.
	places []*repository
}

func (r Registries) remote(ctx context.Context, ref name.Reference) (*remote, error) {
	rem := &remote{Registries: r, ref: ref, cache: NewCache(r.Config)}
	if r.Config.CacheMaxSize == 0 {
		rem.cache.dir = r.Scratch
	}
	var repositories []name.Repository
	for _, mirror := range r.Config.RegistryMirrors {
		of, at, _ := strings.Cut(mirror, "=")
		if registry, err := name.NewRegistry(of); err == nil && registry.RegistryStr() == ref.Context().RegistryStr() {
			mirrored, err := r.ParseReference(at + "/" + ref.Context().RepositoryStr())
			if err != nil {
				return nil, fmt.Errorf("registry_mirrors: %w", err)
			}
			repositories = append(repositories, mirrored.Context())
		}
	}
	for _, repo := range append(repositories, ref.Context()) {
		rem.places = append(rem.places, &repository{repo, sync.OnceValues(func() (http.RoundTripper, error) {
			auth, err := r.credentials(repo)
			if err != nil {
				return nil, err
			}
			ctx, cancel := context.WithTimeout(ctx, 2*r.Config.HTTPTimeout)
			defer cancel()
			return transport.NewWithContext(ctx, repo.Registry, auth, r.transport(),
				[]string{repo.Scope(transport.PullScope)})
		})})
	}
	return rem, nil
}

var manifestTypes = []string{
	string(types.OCIImageIndex), string(types.OCIManifestSchema1), string(types.DockerManifestList),
	string(types.DockerManifestSchema2),
}

// head returns the digest that the tag has at the first place that answers, or "". Unlike a GET, Docker
// Hub does not count that as a pull.
func (r *remote) head(ctx context.Context) string {
	for _, place := range r.places {
		authenticated, err := place.connect()
		if err != nil {
			continue
		}
		address := fmt.Sprintf("%s://%s/v2/%s/manifests/%s", place.Scheme(), place.RegistryStr(), place.RepositoryStr(),
			r.ref.Identifier())
		request, err := http.NewRequestWithContext(ctx, http.MethodHead, address, nil)
		if err != nil {
			continue
		}
		request.Header.Set("Accept", strings.Join(manifestTypes, ", "))
		if response, err := authenticated.RoundTrip(request); err == nil {
			if response.Body.Close(); response.StatusCode == http.StatusOK {
				return response.Header.Get("Docker-Content-Digest")
			}
		}
	}
	return ""
}

// get asks each place in turn.
func (r *remote) get(ctx context.Context, isManifest bool, identifier string) (download *fetch.Download, err error) {
	kind, accept := "blobs", []string(nil)
	if isManifest {
		kind, accept = "manifests", manifestTypes
	}
	var mirrors strings.Builder
	for i, place := range r.places {
		var authenticated http.RoundTripper
		if authenticated, err = place.connect(); err == nil {
			address := fmt.Sprintf("%s://%s/v2/%s/%s/%s", place.Scheme(), place.RegistryStr(), place.RepositoryStr(),
				kind, identifier)
			if download, err = fetch.Get(ctx, r.Config, authenticated, address, accept...); err == nil {
				return download, nil
			}
		}
		if err = explain(err, place.Repository, r.ref.Identifier()); i < len(r.places)-1 {
			fmt.Fprintf(&mirrors, "\nfrom a mirror: %v", err)
		}
	}
	return nil, fmt.Errorf("%w%s", err, &mirrors)
}

// errUnreachable marks a registry that gives no answer about the image.
var errUnreachable = errors.New("cannot reach")

// explain says what a registry's refusal means for the user.
func explain(err error, repo name.Repository, identifier string) error {
	var ours *fetch.StatusError
	var theirs *transport.Error
	code, registry := 0, repo.RegistryStr()
	if errors.As(err, &ours) {
		code = ours.Code
	} else if errors.As(err, &theirs) {
		code = theirs.StatusCode
	}
	hint, _ := fault.Explain(err)
	switch {
	case code == http.StatusUnauthorized || code == http.StatusForbidden:
		return fault.Errorf("%s denies access to %s (%d): it is private or does not exist, or the "+
			"credentials are wrong", registry, repo.RepositoryStr(), code).
			Hint("check the name, and log in with docker login or podman login (Docker Hub also takes the settings " +
				"docker_user and docker_token)")
	case code == http.StatusNotFound:
		return fault.Errorf("%s has no %s:%s (404)", registry, repo.RepositoryStr(), identifier).
			Hint("check the name and the tag")
	case code == http.StatusTooManyRequests:
		return fault.Errorf("%w %s: its rate limit is used up (429)", errUnreachable, registry).
			Hint("wait, log in for a higher limit, or set registry_mirrors")
	case strings.Contains(err.Error(), "x509: "),
		strings.Contains(err.Error(), "HTTP response to HTTPS client") && !strings.Contains(err.Error(), "http://"):
		return fault.Errorf("cannot trust %s: %w", registry, err).
			Hint("add its authority to the system's certificates, or run: sdme config set insecure_registries %s",
				registry)
	case code >= 500 || code == 0 && hint == "":
		return fault.Errorf("%w %s: %w", errUnreachable, registry, err).
			Hint("check the name, the network and the proxy variables")
	}
	return err
}

func (r *remote) open(ctx context.Context, b blob, isManifest bool, bars *progress.Bars) (io.ReadCloser, error) {
	return r.cache.open(ctx, b.Digest, bars.Add(short(b.Digest), b.Size),
		func(ctx context.Context) (io.ReadCloser, error) {
			return r.get(ctx, isManifest, b.Digest)
		})
}

// Pull finds an image. Its layers are fetched when it is unpacked.
func (r Registries) Pull(ctx context.Context, ref name.Reference, platform v1.Platform) (*Image, error) {
	rem, err := r.remote(ctx, ref)
	if err != nil {
		return nil, err
	}
	digest := ref.Identifier()
	if _, isTag := ref.(name.Tag); isTag {
		if digest, err = rem.resolveTag(ctx); err != nil {
			return nil, err
		}
	}
	return resolve(ctx, rem, blob{Digest: digest}, platform)
}

func (r *remote) resolveTag(ctx context.Context) (string, error) {
	known, when := r.cache.tag(r.ref.Name())
	if age := time.Since(when); known != "" && !r.Fresh && age >= 0 && age < r.Config.ManifestCacheTTL {
		return known, nil
	}
	if known != "" && r.head(ctx) == known {
		if document, err := os.ReadFile(r.cache.blobPath(known)); err == nil && fetch.Digest(document) == known {
			return r.cache.setTag(r.ref.Name(), document)
		}
	}
	download, err := r.get(ctx, true, r.ref.Identifier())
	if errors.Is(err, errUnreachable) && known != "" && !r.Fresh && ctx.Err() == nil {
		r.Notes.Warnf("%v\nusing the cached image of %s", err, when.Format(time.DateTime))
		return known, nil
	} else if err != nil {
		return "", err
	}
	defer download.Close()
	document, err := io.ReadAll(io.LimitReader(download, maxDocument))
	if err != nil {
		return "", err
	}
	if !bytes.HasPrefix(bytes.TrimSpace(document), []byte("{")) {
		return "", fault.Errorf("%s answers with a web page or other text, not an image",
			r.ref.Context().RegistryStr()).Hint("check the name, and the proxy variables")
	}
	return r.cache.setTag(r.ref.Name(), document)
}
