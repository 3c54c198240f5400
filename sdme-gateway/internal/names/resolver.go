package names

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"sdme/lib/text"
)

// ErrNoSuchName means that the host's name servers do not know a name.
var ErrNoSuchName = errors.New("no such name")

// Resolver looks names up in the host's /etc/hosts, and then at its name servers. Unlike Go's own resolver,
// it notices a change to those files at once.
type Resolver struct {
	hosts   watched[map[string][]netip.Addr]
	servers watched[*dns.ClientConfig]

	mu     sync.Mutex
	recent map[string]answer
}

// answer is kept briefly, because a connection follows its lookup.
type answer struct {
	addresses []netip.Addr
	from      *dns.ClientConfig
	at        time.Time
}

const (
	keepFor    = 5 * time.Second
	maxAnswers = 1024
)

// watched is the parsed content of a file, which is read again whenever the file has changed.
type watched[T any] struct {
	path  string
	parse func(string) T

	mu     sync.Mutex
	loaded bool
	stat   unix.Stat_t
	value  T
}

func (w *watched[T]) get() T {
	w.mu.Lock()
	defer w.mu.Unlock()
	var now unix.Stat_t
	_ = unix.Stat(w.path, &now) // a missing file counts as empty
	if now.Atim = w.stat.Atim; !w.loaded || now != w.stat {
		// A file that only root can read is read once, before the gateway drops its privileges.
		if content, err := text.ReadFile(w.path); !w.loaded || !errors.Is(err, fs.ErrPermission) {
			w.value = w.parse(content)
		}
		w.loaded, w.stat = true, now
	}
	return w.value
}

// NewResolver reads the host's files.
func NewResolver(resolvConf string) *Resolver {
	r := &Resolver{recent: map[string]answer{}}
	r.hosts.path, r.hosts.parse = "/etc/hosts", parseHosts
	r.servers.path, r.servers.parse = resolvConf, parseResolvConf
	r.hosts.get()
	r.servers.get()
	return r
}

func parseHosts(content string) map[string][]netip.Addr {
	hosts := map[string][]netip.Addr{}
	for line := range strings.Lines(strings.ToLower(content)) {
		line, _, _ = strings.Cut(line, "#")
		fields := append(strings.Fields(line), "")
		if address, err := netip.ParseAddr(fields[0]); err == nil {
			for _, name := range fields[1 : len(fields)-1] {
				name = strings.TrimSuffix(name, ".")
				hosts[name] = append(hosts[name], address.Unmap())
			}
		}
	}
	return hosts
}

func parseResolvConf(content string) *dns.ClientConfig {
	config, err := dns.ClientConfigFromReader(strings.NewReader(content))
	if err != nil {
		config = &dns.ClientConfig{Port: "53", Ndots: 1, Timeout: 5, Attempts: 2}
	}
	if len(config.Servers) == 0 {
		config.Servers = []string{"127.0.0.1"} // as in glibc
	}
	return config
}

// InHostsFile returns the addresses that the host's /etc/hosts gives a name.
func (r *Resolver) InHostsFile(name string) []netip.Addr { return r.hosts.get()[name] }

// Recent is like Addresses, but reuses an answer from the last few seconds.
func (r *Resolver) Recent(ctx context.Context, name string) ([]netip.Addr, error) {
	r.mu.Lock()
	last := r.recent[name]
	r.mu.Unlock()
	if time.Since(last.at) < keepFor && last.from == r.servers.get() && r.InHostsFile(name) == nil {
		return last.addresses, nil
	}
	return r.Addresses(ctx, name)
}

// Addresses returns a name's addresses, IPv4 first.
func (r *Resolver) Addresses(ctx context.Context, name string) (addresses []netip.Addr, err error) {
	if addresses := r.InHostsFile(name); addresses != nil {
		return addresses, nil
	}
	config := r.servers.get()
	var v6 []dns.RR
	var both sync.WaitGroup
	both.Go(func() { v6, _ = r.Records(ctx, name, dns.TypeAAAA) }) // the other query reports a failure
	v4, err := r.Records(ctx, name, dns.TypeA)
	both.Wait()
	for _, record := range append(v4, v6...) {
		var ip net.IP
		switch record := record.(type) {
		case *dns.A:
			ip = record.A
		case *dns.AAAA:
			ip = record.AAAA
		}
		if address, ok := netip.AddrFromSlice(ip); ok && len(addresses) < 32 {
			addresses = append(addresses, address.Unmap())
		}
	}
	if len(addresses) == 0 {
		return nil, err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.recent) == maxAnswers {
		clear(r.recent)
	}
	r.recent[name] = answer{addresses, config, time.Now()}
	return addresses, nil
}

// Records asks the host's name servers, with the host's search domains.
func (r *Resolver) Records(ctx context.Context, name string, kind uint16) ([]dns.RR, error) {
	config, err := r.servers.get(), ErrNoSuchName
	for _, whole := range config.NameList(name) {
		switch reply, failed := ask(ctx, config, new(dns.Msg).SetQuestion(whole, kind)); {
		case failed != nil:
			err = failed
		case reply.Rcode == dns.RcodeSuccess:
			return reply.Answer, nil
		}
	}
	return nil, err
}

// ask returns the first reply that either has the name or says that there is none.
func ask(ctx context.Context, config *dns.ClientConfig, query *dns.Msg) (reply *dns.Msg, err error) {
	timeout := time.Duration(config.Timeout) * time.Second
	for _, server := range slices.Repeat(config.Servers, config.Attempts) {
		server = net.JoinHostPort(server, config.Port)
		reply, _, err = (&dns.Client{Timeout: timeout}).ExchangeContext(ctx, query, server)
		if reply != nil && reply.Truncated {
			reply, _, err = (&dns.Client{Net: "tcp", Timeout: timeout}).ExchangeContext(ctx, query, server)
		}
		if err == nil && (reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError) {
			return reply, nil
		} else if err == nil {
			err = fmt.Errorf("%s answers %s", server, dns.RcodeToString[reply.Rcode])
		}
	}
	return nil, err
}
