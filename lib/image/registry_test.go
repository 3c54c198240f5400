package image

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/random"
	ggcr "github.com/google/go-containerregistry/pkg/v1/remote"

	"sdme/lib/config"
	"sdme/lib/testkit"
)

type notes struct{ *testing.T }

func (n notes) Warnf(format string, args ...any)  { n.Logf(format, args...) }
func (n notes) Debugf(format string, args ...any) { n.Logf(format, args...) }

// TestTokensAndIndexes covers what the end-to-end tests' registry has no setting for.
func TestTokensAndIndexes(t *testing.T) {
	t.Setenv("HOME", t.TempDir())
	inner := registry.New(registry.Logger(log.New(io.Discard, "", 0)))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case r.URL.Path == "/token" && r.Header.Get("Authorization") == "":
			fmt.Fprint(w, `{"token": "granted"}`)
		case r.Header.Get("Authorization") != "Bearer granted":
			w.Header().Set("WWW-Authenticate", `Bearer realm="http://`+r.Host+`/token",service="test"`)
			w.WriteHeader(http.StatusUnauthorized)
		case strings.Contains(r.URL.Path, "/limited/"):
			w.Header().Set("Retry-After", "3600")
			w.WriteHeader(http.StatusTooManyRequests)
		default:
			inner.ServeHTTP(w, r)
		}
	}))
	defer server.Close()
	host := server.Listener.Addr().String()

	index, digests := v1.ImageIndex(empty.Index), map[string]string{}
	for _, platform := range []string{"unknown/unknown", "linux/amd64/v3", "linux/amd64", "linux/arm64"} {
		img, err := random.Image(100, 1)
		testkit.Must(t, err)
		digest, _ := img.Digest()
		p, _ := v1.ParsePlatform(platform)
		index, digests[platform] = mutate.AppendManifests(index,
			mutate.IndexAddendum{Add: img, Descriptor: v1.Descriptor{Platform: p}}), digest.String()
	}
	tag, err := name.NewTag(host + "/multi:1")
	testkit.Must(t, err)
	testkit.Must(t, ggcr.WriteIndex(tag, index, ggcr.WithAuth(authn.Anonymous)))

	// These are for Docker Hub. The server above refuses them.
	cfg := config.Default()
	cfg.Datadir, cfg.DockerUser, cfg.DockerToken = t.TempDir(), "me", "hunter2"
	r := Registries{Config: cfg, Notes: notes{t}}
	for _, c := range [][3]string{
		{"multi:1", "x86_64", digests["linux/amd64"]},
		{"multi:1", "linux/arm64/v8", digests["linux/arm64"]},
		{"multi@" + digests["linux/amd64/v3"], "amd64", digests["linux/amd64/v3"]},
		{"multi:1", "s390x", "not built for linux/s390x, only for linux/amd64/v3, linux/amd64 and linux/arm64"},
		{"multi:2", "amd64", "has no multi:2 (404)"},
		{"limited:1", "amd64", "rate limit is used up (429)"},
	} {
		ref, err := r.ParseReference(host + "/" + c[0])
		testkit.Must(t, err)
		platform, err := Platform(c[1])
		testkit.Must(t, err)
		img, err := r.Pull(t.Context(), ref, platform)
		if err == nil && img.Digest != c[2] || err != nil && !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%s: got %+v, %v", c, img, err)
		}
	}
	hub, _ := name.NewRepository("library/anything")
	if login, _ := r.credentials(hub); login == authn.Anonymous {
		t.Error("Docker Hub does not get the token")
	}
}
