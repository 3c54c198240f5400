// Package fetch downloads over HTTP, with time-outs, a size cap and retries that resume.
package fetch

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"syscall"
	"time"

	"sdme/lib/config"
	"sdme/lib/fault"
	"sdme/lib/size"
	"sdme/lib/toolset"
)

// maxRetries is the number of failures in a row, with no new byte received, after which a download is
// given up.
const maxRetries = 3

// Transport honours the proxy variables and the configured time-out.
func Transport(cfg *config.Config) *http.Transport {
	return &http.Transport{
		Proxy:                 http.ProxyFromEnvironment,
		DialContext:           (&net.Dialer{Timeout: cfg.HTTPTimeout}).DialContext,
		TLSHandshakeTimeout:   cfg.HTTPTimeout,
		ResponseHeaderTimeout: cfg.HTTPTimeout,
		// Offsets and checksums are of the file as it is stored.
		DisableCompression: true,
		ReadBufferSize:     64 << 10,
	}
}

// StatusError is an HTTP response that is not the requested file.
type StatusError struct {
	Code int
	URL  string

	retryAfter time.Duration
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("%s answers %d %s", e.URL, e.Code, http.StatusText(e.Code))
}

// Redact drops the parts of a URL that hold credentials.
func Redact(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return "a malformed URL"
	}
	u.User, u.RawQuery, u.Fragment = nil, "", ""
	return u.String()
}

// Download is the body of a GET. It resumes where it was if the connection is lost.
type Download struct {
	// Size is -1 if the server does not say. Header is that of its first answer.
	Size   int64
	Header http.Header

	cfg      *config.Config
	client   *http.Client
	request  *http.Request
	body     io.ReadCloser
	abort    context.CancelCauseFunc
	offset   int64
	retries  int
	noRanges bool
}

// Get starts a download.
func Get(
	ctx context.Context, cfg *config.Config, transport http.RoundTripper, address string, accept ...string,
) (*Download, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, fault.Usagef("the source is a malformed URL")
	}
	request.Header.Set("User-Agent", "sdme/"+toolset.Version)
	if len(accept) > 0 {
		request.Header.Set("Accept", strings.Join(accept, ", "))
	}
	d := &Download{cfg: cfg, request: request, client: &http.Client{Transport: transport, CheckRedirect: checkRedirect}}
	if err := d.connect(nil); err != nil {
		return nil, err
	}
	if err := d.checkSize(d.Size); err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}

func checkRedirect(next *http.Request, via []*http.Request) error {
	// net/http would send the password on to a subdomain or another port, and the
	// query, which may hold a token, to anyone.
	next.Header.Del("Referer")
	if next.URL.Host != via[0].URL.Host {
		next.Header.Del("Authorization")
	}
	if via[0].URL.Scheme == "https" && next.URL.Scheme != "https" {
		return errors.New("it redirects from HTTPS to plain HTTP")
	} else if len(via) >= 10 {
		return errors.New("it redirects without end")
	}
	return nil
}

func (d *Download) name() string { return Redact(d.request.URL.String()) }

func (d *Download) checkSize(n int64) error {
	if limit := d.cfg.MaxDownloadSize; limit > 0 && size.Bytes(n) > limit {
		return fault.Errorf("%s is larger than the limit of %v", d.name(), limit).
			Hint("raise it: sdme config set max_download_size SIZE")
	}
	return nil
}

// connect requests the rest of the file, with retries. failure is the error of the previous attempt,
// if there was one.
func (d *Download) connect(failure error) error {
	ctx := d.request.Context()
	for {
		if failure != nil {
			pause, status := 200*time.Millisecond<<d.retries, (*StatusError)(nil)
			if errors.As(failure, &status) {
				pause = max(pause, status.retryAfter)
			}
			if d.retries++; d.retries > maxRetries || !Passing(failure) || pause > 10*time.Second {
				return failure
			}
			select {
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-time.After(pause):
			}
		}
		if failure = d.attempt(ctx); failure == nil {
			return nil
		}
	}
}

// Passing reports whether an error is transient: one of the network or the server, which may be gone
// later.
func Passing(err error) bool {
	var status *StatusError
	var network *net.OpError
	var timeout interface{ Timeout() bool }
	if errors.As(err, &status) {
		return status.Code >= 500 || status.Code == http.StatusTooManyRequests ||
			status.Code == http.StatusRequestTimeout
	}
	return errors.As(err, &network) || errors.As(err, &timeout) && timeout.Timeout() || errors.Is(err, errStalled) ||
		errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) || errors.Is(err, syscall.ECONNRESET)
}

func (d *Download) attempt(ctx context.Context) (err error) {
	ctx, d.abort = context.WithCancelCause(ctx)
	request := d.request.Clone(ctx)
	if d.offset > 0 && !d.noRanges {
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	}
	response, err := d.client.Do(request)
	if failed := (*url.Error)(nil); errors.As(err, &failed) {
		wrapped := fault.Errorf("cannot fetch %s: %w", d.name(), failed.Err)
		if errors.As(err, new(*tls.CertificateVerificationError)) {
			wrapped = wrapped.Hint("add its authority to the system's certificates, or name the file in SSL_CERT_FILE")
		}
		return wrapped
	} else if err != nil {
		return err
	}
	d.body = response.Body
	defer func() {
		if err != nil {
			d.Close()
		}
	}()
	// Some servers accept only ranges with an end.
	if response.StatusCode == http.StatusRequestedRangeNotSatisfiable && !d.noRanges {
		d.noRanges = true
		return fmt.Errorf("%s cannot be resumed: %w", d.name(), io.ErrUnexpectedEOF)
	}
	partial := response.StatusCode == http.StatusPartialContent &&
		strings.HasPrefix(response.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.offset))
	if response.StatusCode != http.StatusOK && !partial {
		seconds, _ := strconv.Atoi(response.Header.Get("Retry-After")) // a date is ignored
		return &StatusError{response.StatusCode, d.name(), time.Duration(seconds) * time.Second}
	}
	if d.offset == 0 {
		d.Size, d.Header = response.ContentLength, response.Header
		return nil
	}
	for _, validator := range []string{"ETag", "Last-Modified"} {
		if response.Header.Get(validator) != d.Header.Get(validator) {
			return fault.Errorf("%s changed during the download", d.name()).Hint("try again")
		}
	}
	if !partial { // this server sends the file from its start
		_, err = io.CopyN(io.Discard, readerFunc(d.readBody), d.offset)
	}
	return err
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

var errStalled = errors.New("the server has stalled")

func (d *Download) readBody(p []byte) (int, error) {
	abort := d.abort
	defer time.AfterFunc(d.cfg.HTTPBodyTimeout, func() { abort(errStalled) }).Stop()
	return d.body.Read(p)
}

func (d *Download) Read(p []byte) (int, error) {
	n, err := d.readBody(p)
	if d.offset += int64(n); n > 0 {
		d.retries = 0
	}
	if err != nil && err != io.EOF {
		d.Close()
		if err = d.connect(err); err != nil && Passing(err) {
			// The cause is not wrapped, because callers would take it for the end of a damaged file.
			err = fault.Errorf("the download of %s is truncated after %d bytes: %s", d.name(), d.offset, err.Error()).
				Hint("check the connection, and try again")
		}
	}
	if failed := d.checkSize(d.offset); failed != nil {
		return n, failed
	}
	return n, err
}

// Close ends the download.
func (d *Download) Close() error {
	defer d.abort(nil)
	return d.body.Close()
}
