package build

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path"
	"slices"
	"strings"
	"syscall"

	"sdme/lib/allow"
	"sdme/lib/archive"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/host"
	"sdme/lib/text"
	"sdme/lib/tree"
	"sdme/sdme-fs/internal/buildfile"
)

// unpack passes on the content of a source that is a tar, compressed or not. It reports whether it is one.
func (b *Build) unpack(ctx context.Context, from source, visit func(source) error) (bool, error) {
	file, err := from.root.OpenRegular(from.path)
	if err != nil {
		return false, nil // it is a directory, or the copy reports the failure
	}
	defer file.Close()
	stream := archive.Decompress(ctx, file)
	defer stream.Close()
	content := bufio.NewReader(stream)
	if head, _ := content.Peek(512); !archive.IsTar(head) {
		return false, nil
	}
	dir, err := os.MkdirTemp(b.Draft.Dir(), "archive")
	if err != nil {
		return true, err
	}
	defer tree.RemoveAll(dir) //nolint:errcheck // it goes with the draft anyway
	if _, err := archive.Fill(dir, func(into *archive.Unpacker) error { return into.Tar(ctx, content) }); err != nil {
		return true, fmt.Errorf("cannot unpack %s: %w", text.Printable(from.name), err)
	}
	root, err := tree.OpenRoot(dir)
	if err != nil {
		return true, err
	}
	defer root.Close()
	return true, visit(source{root: root, path: "/", name: "/"})
}

// visitRemote opens a URL or a git repository. Each is fetched once in a build.
func (b *Build) visitRemote(ctx context.Context, c *buildfile.Copy, address string, visit func(source) error) error {
	key := digest(address, c.Checksum, c.KeepGitDir)
	if b.downloads[key] == "" {
		dir, err := os.MkdirTemp(b.Draft.Dir(), "download")
		if err == nil && buildfile.IsGit(address) {
			err = b.clone(ctx, c, address, dir+"/content")
		} else if err == nil {
			err = b.download(ctx, address, c.Checksum, dir+"/content")
		}
		if err != nil {
			return err
		}
		b.downloads[key] = dir
	}
	from := source{path: "/content", name: "/download", asRoot: true, mayUnpack: c.Unpack != nil && *c.Unpack}
	dir := b.downloads[key]
	if parsed, err := url.Parse(address); buildfile.IsGit(address) {
		_, fragment, _ := strings.Cut(address, "#")
		_, within, _ := strings.Cut(fragment, ":")
		dir, from.path = dir+"/content", path.Join("/", within)
	} else if err == nil && path.Base("/"+parsed.Path) != "/" {
		from.name = path.Clean("/" + path.Base(parsed.Path))
	}
	var err error
	if from.root, err = tree.OpenRoot(dir); err != nil {
		return err
	}
	defer from.root.Close()
	return visit(from)
}

func (b *Build) download(ctx context.Context, address, checksum, to string) error {
	transport := fetch.Transport(b.Env.Config)
	if b.Network.HasGateway() {
		transport.Proxy, transport.DialContext = nil, b.dialIfAllowed
	}
	download, err := fetch.Get(ctx, b.Env.Config, transport, address)
	if err != nil {
		return err
	}
	defer download.Close()
	body := io.Reader(download)
	if checksum != "" {
		if err := fetch.CheckDigest(checksum); err != nil {
			return fmt.Errorf("--checksum: %w", err)
		}
		body = fetch.Verified(body, fetch.Redact(address), checksum)
	}
	file, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE, 0o600) // which is also its mode in Docker
	if err != nil {
		return err
	}
	_, err = io.Copy(file, body)
	return errors.Join(err, file.Close())
}

// dialIfAllowed holds a download to the rules of --allow, as the gateway holds a RUN.
func (b *Build) dialIfAllowed(ctx context.Context, network, address string) (net.Conn, error) {
	host, _, _ := net.SplitHostPort(address)
	refusal := fault.Errorf("--allow does not let the build reach %s", address).Hint("add: --allow %s", address)
	if _, err := netip.ParseAddr(host); err == nil {
		host = ""
	} else if !b.Network.Rules().AllowsLookup(host) {
		return nil, refusal
	}
	dialer := net.Dialer{Timeout: b.Env.Config.HTTPTimeout, Control: func(_, resolved string, _ syscall.RawConn) error {
		to, err := netip.ParseAddrPort(resolved)
		if err != nil || !b.Network.Rules().Allows(allow.Destination{
			Name: host, Address: to.Addr().Unmap(), Port: to.Port(), Own: isOwnAddress(to.Addr().Unmap()),
		}) {
			return refusal
		}
		return nil
	}}
	return dialer.DialContext(ctx, network, address)
}

func isOwnAddress(address netip.Addr) bool {
	own, err := net.InterfaceAddrs()
	return err != nil || slices.ContainsFunc(own, func(a net.Addr) bool {
		return strings.HasPrefix(a.String(),
			address.String()+"/")
	})
}

// clone fetches URL[#REF[:DIR]] with the host's git.
func (b *Build) clone(ctx context.Context, c *buildfile.Copy, address, dir string) error {
	if b.Network.HasGateway() {
		return fault.Errorf("git would not keep to --allow").Hint("clone the repository in a RUN")
	}
	git, err := host.Program("git", "git")
	if err != nil {
		return err
	}
	if err := errors.Join(os.Mkdir(dir, 0o755), os.Chmod(dir, 0o755)); err != nil {
		return err
	}
	repository, fragment, _ := strings.Cut(address, "#")
	ref, _, _ := strings.Cut(fragment, ":")
	var commit []byte
	for _, args := range [][]string{
		{"init", "-q"}, {"remote", "add", "--", "origin", repository}, {"fetch", "-q", "--depth=1", "--", "origin",
			cmp.Or(ref, "HEAD")},
		{"checkout", "-q", "FETCH_HEAD"}, {"submodule", "-q", "update", "--init", "--recursive", "--depth=1"},
		{"rev-parse", "HEAD"},
	} {
		cmd := exec.CommandContext(ctx, "/bin/sh", append([]string{"-c", `umask 022; exec "$0" "$@"`, git}, args...)...)
		cmd.Dir, cmd.Env = dir, append(os.Environ(), "GIT_TERMINAL_PROMPT=0", "GIT_ALLOW_PROTOCOL=https:http:git:ssh")
		if commit, err = cmd.CombinedOutput(); err != nil {
			return fmt.Errorf("git %s failed for %s%s", args[0], fetch.Redact(repository),
				text.Indented(strings.Split(string(commit), "\n")))
		}
	}
	if !bytes.HasPrefix(commit, []byte(c.Checksum)) {
		return fmt.Errorf("%s is at the commit %s, and not at %s", fetch.Redact(repository), bytes.TrimSpace(commit),
			c.Checksum)
	} else if c.KeepGitDir {
		return nil
	}
	return tree.RemoveAll(dir + "/.git")
}
