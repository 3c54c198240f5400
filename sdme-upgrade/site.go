package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/url"
	"path"
	"runtime"
	"strings"

	"sdme/lib/config"
	"sdme/lib/fault"
	"sdme/lib/fetch"
	"sdme/lib/size"
	"sdme/lib/text"
)

const maxTool, maxDocument = 128 * size.MiB, size.MiB

// site is the web server that has the releases.
type site struct{ *config.Config }

// check fails unless the settings that are needed to find and install a release are set.
func (s site) check(toFind, toInstall bool) error {
	var missing []string
	for _, setting := range []struct {
		name    string
		lacking bool
	}{
		{"version_url", toFind && s.Update.VersionURL == ""},
		{"binary_url_template", toInstall && s.Update.BinaryURL == ""},
		{"checksums_url_template", toInstall && s.Update.ChecksumsURL == ""},
	} {
		if setting.lacking {
			missing = append(missing, "update_check."+setting.name)
		}
	}
	if len(missing) > 0 {
		return fault.Errorf("no release site is set, so nothing is fetched").
			Hint("set %s, each with: sdme config set KEY https://...", text.And(missing))
	}
	return nil
}

// get downloads a URL. It follows no redirect to plain HTTP, and the settings accept only HTTPS.
func (s site) get(ctx context.Context, address string, limit size.Bytes, to io.Writer, digest string) error {
	unlimited := *s.Config
	unlimited.MaxDownloadSize = 0
	download, err := fetch.Get(ctx, &unlimited, fetch.Transport(s.Config), address)
	if err != nil {
		return err
	}
	defer download.Close()
	body := io.Reader(download)
	if digest != "" {
		body = fetch.Verified(body, fetch.Redact(address), digest)
	}
	n := download.Size
	if n <= int64(limit) {
		n, err = io.Copy(to, io.LimitReader(body, int64(limit)+1))
	}
	if n > int64(limit) {
		return fmt.Errorf("%s is larger than %s, which nothing of a release is", fetch.Redact(address), limit)
	}
	return err
}

func parseVersion(s string) (string, error) {
	version := strings.TrimPrefix(strings.TrimSpace(s), "v")
	if version == "" || version[0] < '0' || version[0] > '9' ||
		strings.Trim(strings.ToLower(version), "abcdefghijklmnopqrstuvwxyz0123456789.-+") != "" {
		return "", fmt.Errorf("%q is not a version such as 1.2.3", s)
	}
	return version, nil
}

func (s site) latest(ctx context.Context) (string, error) {
	var document strings.Builder
	if err := s.get(ctx, s.Update.VersionURL, maxDocument, &document, ""); err != nil {
		return "", err
	}
	var answer struct {
		Tag string `json:"tag_name"`
	}
	content, _ := text.Decode([]byte(document.String())) // what is not text has no tag
	if json.Unmarshal([]byte(content), &answer) != nil || answer.Tag == "" {
		return "", fault.Errorf("%s is not JSON with a tag_name", fetch.Redact(s.Update.VersionURL)).
			Hint("check update_check.version_url")
	}
	return parseVersion(answer.Tag)
}

func render(template, tool, version string) string {
	arch := cmp.Or(map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[runtime.GOARCH], runtime.GOARCH)
	return strings.NewReplacer("{tool}", tool, "{version}", version, "{arch}", arch).Replace(template)
}

// checksums reads a release's SHA256SUMS into digests by file name.
func (s site) checksums(ctx context.Context, version string) (map[string]string, error) {
	var document strings.Builder
	if err := s.get(ctx, render(s.Update.ChecksumsURL, "sdme", version), maxDocument, &document, ""); err != nil {
		return nil, err
	}
	if err := s.checkSignature(ctx, version, document.String()); err != nil {
		return nil, err
	}
	content, err := text.Decode([]byte(document.String()))
	sums := map[string]string{}
	for line := range strings.Lines(content) {
		if fields := strings.Fields(line); len(fields) == 2 &&
			fetch.CheckDigest("sha256:"+strings.ToLower(fields[0])) == nil {
			sums[path.Base(strings.TrimPrefix(fields[1], "*"))] = "sha256:" + strings.ToLower(fields[0])
		}
	}
	return sums, err
}

// locate finds a tool's sum under its usual name, or else under the one in its URL.
func (s site) locate(tool, version string, sums map[string]string) (address, sum string, err error) {
	address, usual := render(s.Update.BinaryURL, tool, version), render("{tool}-{arch}-linux", tool, version)
	parsed, err := url.Parse(address)
	if err != nil {
		return "", "", err
	}
	if sum = sums[usual]; sum == "" && strings.Contains(path.Base(s.Update.BinaryURL), "{tool}") {
		sum = sums[path.Base(parsed.Path)]
	}
	if sum == "" {
		return "", "", fault.Errorf("the checksums of %s have no line for %s", version, usual).
			Hint("name the other tools, or check update_check.checksums_url_template")
	}
	return address, sum, nil
}
