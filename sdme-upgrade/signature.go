package main

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"

	"aead.dev/minisign"

	"sdme/lib/fault"
	"sdme/lib/text"
)

// checkSignature refuses checksums that the configured key has not signed. Without a key it does nothing.
func (s site) checkSignature(ctx context.Context, version, checksums string) error {
	if s.UpdateKey == "" {
		return nil
	}
	address, err := url.Parse(render(s.Update.ChecksumsURL, "sdme", version))
	if err != nil {
		return err
	}
	address.Path += ".minisig"
	var signature strings.Builder
	if err = s.get(ctx, address.String(), maxDocument, &signature, ""); err == nil {
		err = verify(s.UpdateKey, version, checksums, signature.String())
	}
	if err != nil {
		return fault.Errorf("%s is not signed with update_check.public_key, so nothing is installed: %w", version, err).
			Hint("check that setting against the key that the release's makers publish")
	}
	return nil
}

func verify(publicKey, version, checksums, signature string) error {
	var key minisign.PublicKey
	if err := key.UnmarshalText([]byte(publicKey)); err != nil {
		return err
	}
	var parsed minisign.Signature
	signature = strings.ReplaceAll(signature, "\r\n", "\n")
	if parsed.UnmarshalText([]byte(signature)) != nil || !minisign.Verify(key, []byte(checksums), []byte(signature)) {
		return errors.New("the signature of its checksums does not match")
	}
	// make dist signs the version too, so that an old release cannot be served as a new one.
	if signed, named := strings.CutPrefix(parsed.TrustedComment, "sdme "); named && signed != version {
		return fmt.Errorf("the signature is for %s", text.Printable(signed))
	}
	return nil
}
