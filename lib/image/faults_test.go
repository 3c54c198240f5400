package image

import (
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/registry"
	"github.com/google/go-containerregistry/pkg/v1/random"
	ggcr "github.com/google/go-containerregistry/pkg/v1/remote"

	"sdme/lib/config"
	"sdme/lib/testkit"
)

// Each fault is injected into the layer's download once, and then permanently. Wrong content is never
// cached.
func TestBadRegistries(t *testing.T) {
	inner := registry.New(registry.Logger(log.New(io.Discard, "", 0)))
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "" {
			t.Error("credentials followed a redirect")
		}
		inner.ServeHTTP(w, r)
	}))
	t.Cleanup(elsewhere.Close)
	img, err := random.Image(10000, 1)
	testkit.Must(t, err)
	tag, err := name.NewTag(elsewhere.Listener.Addr().String() + "/app:1")
	testkit.Must(t, err)
	testkit.Must(t, ggcr.Write(tag, img))
	manifest, err := img.Manifest()
	testkit.Must(t, err)
	part := func(w http.ResponseWriter, r *http.Request) {
		whole := httptest.NewRecorder()
		r.Header.Del("Range")
		inner.ServeHTTP(whole, r)
		w.Header().Set("Content-Length", whole.Header().Get("Content-Length"))
		_, _ = w.Write(whole.Body.Bytes()[:3000])
		_ = http.NewResponseController(w).Flush()
	}
	for kind, c := range map[string]struct {
		fault        http.HandlerFunc
		once, always string
	}{
		"cut":    {part, "", "truncated"},
		"stalls": {func(w http.ResponseWriter, r *http.Request) { part(w, r); <-r.Context().Done() }, "", "truncated"},
		"wrong": {func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write([]byte("other"))
		}, "sha256:", "sha256:"},
		"429": {func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusTooManyRequests)
		}, "", "429"},
		"500": {func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusInternalServerError)
		}, "", "500"},
		"redirects": {func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, elsewhere.URL+r.URL.Path, http.StatusFound)
		}, "", ""},
	} {
		for times, want := range map[int32]string{1: c.once, 1000: c.always} {
			t.Run(kind, func(t *testing.T) {
				t.Parallel()
				var hits atomic.Int32
				server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
					if _, password, _ := r.BasicAuth(); password != "hunter2" {
						w.Header().Set("WWW-Authenticate", "Basic")
						w.WriteHeader(http.StatusUnauthorized)
					} else if strings.HasSuffix(r.URL.Path, manifest.Layers[0].Digest.Hex) && hits.Add(1) <= times {
						c.fault(w, r)
					} else {
						inner.ServeHTTP(w, r)
					}
				}))
				defer server.Close()
				host, cfg := server.Listener.Addr().String(), config.Default()
				cfg.Datadir, cfg.HTTPBodyTimeout = t.TempDir(), time.Second
				r := Registries{
					Config: cfg, Notes: notes{t},
					Logins: []string{`{"auths": {"` + host + `": {"username": "me", "password": "hunter2"}}}`},
				}
				ref, err := r.ParseReference(host + "/app:1")
				testkit.Must(t, err)
				platform, _ := Platform("")
				pulled, err := r.Pull(t.Context(), ref, platform)
				testkit.Must(t, err)
				layer, err := pulled.store.open(t.Context(), pulled.layers[0], false, nil)
				testkit.Must(t, err)
				_, err = io.Copy(io.Discard, layer)
				layer.Close()
				blobs, _, _ := NewCache(cfg).List()
				if want == "" && (err != nil || len(blobs) != 3) ||
					want != "" && (err == nil || !strings.Contains(err.Error(), want) || len(blobs) != 2) {
					t.Errorf("%d times: got %v and %d blobs, want %q", times, err, len(blobs), want)
				}
			})
		}
	}
}
