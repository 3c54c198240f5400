package fetch

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"sdme/lib/config"
)

func TestBadServers(t *testing.T) {
	content := bytes.Repeat([]byte("0123456789"), 1000)
	whole := func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(content))
	}
	part := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", strconv.Itoa(len(content)))
		_, _ = w.Write(content[:3333])
		_ = http.NewResponseController(w).Flush()
	}
	status := func(code int) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
	}
	elsewhere := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization")+r.Referer() != "" {
			t.Error("credentials followed a redirect")
		}
		whole(w, r)
	}))
	defer elsewhere.Close()
	for name, c := range map[string]struct {
		first, later http.HandlerFunc
		want         string
	}{
		"cut":       {part, whole, ""},
		"no ranges": {part, func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(content) }, ""},
		"stalls":    {func(w http.ResponseWriter, r *http.Request) { part(w, r); <-r.Context().Done() }, whole, ""},
		"busy":      {status(429), whole, ""},
		"redirects": {http.RedirectHandler(elsewhere.URL, http.StatusFound).ServeHTTP, nil, ""},
		"cut again": {part, part, "is truncated after 3333 bytes"},
		"changed": {part, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("ETag", `"2"`)
			whole(w, r)
		}, "changed during"},
		"broken":  {status(500), status(500), "answers 500"},
		"missing": {status(404), whole, "answers 404"},
		"endless": {func(w http.ResponseWriter, _ *http.Request) {
			for err := error(nil); err == nil; {
				_, err = w.Write(content)
			}
		}, nil, "larger than the limit of 1M"},
	} {
		t.Run(name, func(t *testing.T) {
			var requests atomic.Int32
			server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if requests.Add(1) == 1 {
					c.first(w, r)
				} else {
					c.later(w, r)
				}
			}))
			defer server.Close()
			cfg := config.Default()
			cfg.HTTPBodyTimeout, cfg.MaxDownloadSize = time.Second, 1<<20
			var got []byte
			d, err := Get(t.Context(), cfg, Transport(cfg),
				strings.Replace(server.URL, "//", "//me:hunter2@", 1)+"/f?token=hunter2")
			if err == nil {
				got, err = io.ReadAll(d)
				d.Close()
			}
			if c.want == "" && (err != nil || !bytes.Equal(got, content)) {
				t.Errorf("got %d bytes, %v", len(got), err)
			} else if c.want != "" &&
				(err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2")) {
				t.Errorf("got %v, want %s", err, c.want)
			}
		})
	}
}
