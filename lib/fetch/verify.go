package fetch

import (
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"
	"io"
	"strings"

	"sdme/lib/fault"
)

// ErrDigest is wrapped by the error for content that is not what was asked for.
var ErrDigest = errors.New("wrong digest")

// CheckDigest accepts sha256:HEX and sha512:HEX, which are safe in a path.
func CheckDigest(digest string) error {
	algorithm, hex, _ := strings.Cut(digest, ":")
	if length := map[string]int{"sha256": 64, "sha512": 128}[algorithm]; length == 0 || len(hex) != length ||
		strings.Trim(hex, "0123456789abcdef") != "" {
		return fmt.Errorf("%q is not a sha256 or sha512 digest", digest)
	}
	return nil
}

// Digest is the SHA-256 digest of data.
func Digest(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }

// Verified returns a reader of r that fails at the end if the content does not have the digest.
func Verified(r io.Reader, what, digest string) io.Reader {
	algorithm, _, _ := strings.Cut(digest, ":")
	sum := sha256.New()
	if algorithm == "sha512" {
		sum = sha512.New()
	}
	return readerFunc(func(p []byte) (int, error) {
		n, err := r.Read(p)
		if sum.Write(p[:n]); err != io.EOF {
			return n, err
		}
		if got := fmt.Sprintf("%s:%x", algorithm, sum.Sum(nil)); got != digest {
			return n, fault.Errorf("%s has the %w: it is %s, not %s", what, ErrDigest, got, digest).
				Hint("it is damaged, or is another file; get it again from its source")
		}
		return n, io.EOF
	})
}
