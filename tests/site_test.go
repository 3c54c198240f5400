package tests

import (
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/google/go-containerregistry/pkg/registry"
)

// TestMain lets this static program stand in, under other names, for what a test host lacks.
func TestMain(m *testing.M) {
	switch filepath.Base(os.Args[0]) {
	case "lone":
		lone()
	case "site":
		log.Fatal(site())
	default:
		os.Exit(m.Run())
	}
}

// lone is an image's only file, which logs by opening /dev/stdout. With no argument it stays.
func lone() {
	dir, _ := os.Getwd()
	if err := os.WriteFile("/dev/stdout",
		fmt.Appendf(nil, "lone: %d:%d in %s with %q\n", os.Getuid(), os.Getgid(), dir, os.Environ()), 0); err != nil {
		panic(err)
	}
	if len(os.Args) == 1 {
		time.Sleep(time.Hour)
	}
}

// site is a registry on port 5000, and serves the working directory with TLS on 8443. It writes
// cert.pem when it listens.
func site() error {
	images, err := net.Listen("tcp", "127.0.0.1:5000")
	if err != nil {
		return err
	}
	files := httptest.NewUnstartedServer(http.FileServer(http.Dir(".")))
	if files.Listener, err = net.Listen("tcp", "127.0.0.1:8443"); err != nil {
		return err
	}
	files.StartTLS()
	if err := os.WriteFile("cert.pem",
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: files.Certificate().Raw}), 0o644); err != nil {
		return err
	}
	return http.Serve(images, registry.New(registry.Logger(log.New(io.Discard, "", 0))))
}
