package image

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/name"

	"sdme/lib/config"
	"sdme/lib/fetch"
	"sdme/lib/testkit"
)

func TestTheLongestLoginWins(t *testing.T) {
	keys := []string{"docker.io", "docker.io/team", "example.org", "example.org/a", "example.org/a/b", "*.example.net",
		"https://old.example/v1/"}
	for repository, want := range map[string]string{
		"nginx": "docker.io", "index.docker.io/team/web": "docker.io/team", "teammate/web": "docker.io",
		"example.org/a/b/c": "example.org/a/b",
		"example.org/a/bc":  "example.org/a", "example.org/other": "example.org", "example.org:5000/ab": "",
		"eu.example.net/web":  "*.example.net",
		"a.b.example.net/web": "", "old.example/web": "https://old.example/v1/",
	} {
		repo, err := name.NewRepository(repository)
		testkit.Must(t, err)
		testkit.Equal(t, repository+" "+bestKey(slices.Values(keys), repo), repository+" "+want)
	}
}

func TestPingAndTokenAreRetriedAndATagIsCheckedWithHead(t *testing.T) {
	const manifest = `{"schemaVersion": 2}`
	var asked []string
	var server *httptest.Server
	server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		request := r.Method + " " + r.URL.Path
		first := !slices.Contains(asked, request)
		switch asked = append(asked, request); {
		case strings.Contains(request, "manifests"):
			w.Header().Set("Docker-Content-Digest", fetch.Digest([]byte(manifest)))
			fmt.Fprint(w, manifest)
		case first:
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.URL.Path == "/token":
			fmt.Fprint(w, `{"token": "t"}`)
		default:
			w.Header().Set("WWW-Authenticate", `Bearer realm="`+server.URL+`/token"`)
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))
	defer server.Close()
	cfg := config.Default()
	cfg.Datadir = t.TempDir()
	r := Registries{Config: cfg, Fresh: true}
	ref, err := r.ParseReference(strings.TrimPrefix(server.URL, "http://") + "/web")
	testkit.Must(t, err)
	source, err := r.remote(t.Context(), ref)
	testkit.Must(t, err)
	for range 2 {
		_, err = source.resolveTag(t.Context())
		testkit.Must(t, err)
	}
	testkit.Equal(t, asked, "[GET /v2/ GET /v2/ GET /token GET /token GET /v2/web/manifests/latest HEAD "+
		"/v2/web/manifests/latest]")
}
