package mesh

import (
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
)

// The secret is any text, so guessing it must be slow.
const stretchRounds = 600_000

// Keys are what a cluster's secret stands for.
type Keys struct {
	tls    *tls.Config
	gossip []byte
}

// DeriveKeys takes about a tenth of a second.
func DeriveKeys(secret []byte) (*Keys, error) {
	if len(secret) == 0 {
		return nil, errors.New("the cluster's secret is empty")
	}
	master, err := pbkdf2.Key(sha256.New, string(secret), []byte("nearside cluster secret 1"), stretchRounds, sha256.Size)
	if err != nil {
		return nil, err
	}
	seed, err := hkdf.Expand(sha256.New, master, "tls", ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	keys := &Keys{}
	if keys.gossip, err = hkdf.Expand(sha256.New, master, "gossip", 32); err != nil {
		return nil, err
	}
	keys.tls, err = tlsConfig(ed25519.NewKeyFromSeed(seed))
	return keys, err
}

// tlsConfig trusts exactly those who hold the same private key. Names and dates
// play no part, so a wrong clock keeps no node out.
func tlsConfig(private ed25519.PrivateKey) (*tls.Config, error) {
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		ClientAuth:                  tls.RequireAnyClientCert,
		InsecureSkipVerify:          true, // VerifyConnection does it
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return ErrWrongSecret
			}
			return nil
		},
	}, nil
}
