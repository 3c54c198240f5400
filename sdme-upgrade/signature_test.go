package main

import (
	"crypto/rand"
	"testing"

	"aead.dev/minisign"

	"sdme/lib/testkit"
)

func TestVerify(t *testing.T) {
	public, private, err := minisign.GenerateKey(rand.Reader)
	testkit.Must(t, err)
	_, other, err := minisign.GenerateKey(rand.Reader)
	testkit.Must(t, err)
	sign := func(key minisign.PrivateKey, comment string) string {
		return string(minisign.SignWithComments(key, []byte("sums"), comment, "untrusted"))
	}
	testkit.Must(t, verify(public.String(), "1.2", "sums", sign(private, "sdme 1.2")))
	testkit.Must(t, verify(public.String(), "1.2", "sums", sign(private, "timestamp:1")))
	testkit.Contains(t, verify(public.String(), "1.2", "other sums", sign(private, "sdme 1.2")), "does not match")
	testkit.Contains(t, verify(public.String(), "1.2", "sums", sign(other, "sdme 1.2")), "does not match")
	testkit.Contains(t, verify(public.String(), "1.2", "sums", "<html>"), "does not match")
	testkit.Contains(t, verify(public.String(), "1.3", "sums", sign(private, "sdme 1.2")), "is for 1.2")
}
