package relay

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"sdme/lib/allow"
	"sdme/lib/gateway"
	"sdme/sdme-gateway/internal/names"
)

const lookupTimeout = 20 * time.Second

// answer replies to a DNS query. It returns nil for a message that is no query.
func (s *server) answer(ctx context.Context, data []byte, overTCP bool) []byte {
	var query dns.Msg
	if query.Unpack(data) != nil || query.Response {
		return nil
	}
	reply := new(dns.Msg).SetReply(&query)
	reply.RecursionAvailable = true
	if len(query.Question) != 1 || query.Opcode != dns.OpcodeQuery || query.Question[0].Qclass != dns.ClassINET {
		reply.Rcode = dns.RcodeNotImplemented
	} else if records, err := s.records(ctx, query.Question[0]); errors.Is(err, names.ErrNoSuchName) {
		reply.Rcode = dns.RcodeNameError
	} else if reply.Answer = records; err != nil {
		reply.Rcode = dns.RcodeServerFailure
	}
	if !overTCP {
		reply.Truncate(dns.MinMsgSize)
	}
	data, _ = reply.Pack() // a reply that cannot be encoded is not sent
	return data
}

// records sends a name upstream only if it is allowed. Nothing else of the container's query goes there.
func (s *server) records(ctx context.Context, q dns.Question) ([]dns.RR, error) {
	name, rules := strings.ToLower(strings.TrimSuffix(q.Name, ".")), s.currentRules()
	header := dns.RR_Header{Name: q.Name, Rrtype: q.Qtype, Class: dns.ClassINET}
	wantsAddress := q.Qtype == dns.TypeA || q.Qtype == dns.TypeAAAA
	switch {
	case q.Qtype == dns.TypePTR && strings.HasSuffix(name, ".arpa"):
		return s.reverse(name, header)
	case !allow.IsHostName(name):
		return nil, names.ErrNoSuchName
	case name == allow.HostName: // its connections are checked, and the lookup goes nowhere
		return addressRecords(header, names.HostAddress, true), nil
	}
	upstream := rules.AllowsLookup(name)
	// A name in the host's /etc/hosts costs no query, so a rule for its address is enough.
	local := s.resolver.InHostsFile(name)
	allowed := upstream || slices.ContainsFunc(local, rules.AllowsSomePort)
	if !allowed && !wantsAddress && strings.HasPrefix(name, "_") {
		return nil, names.ErrNoSuchName // such as apt's query for SRV records, which it does not need
	}
	s.logLookup(name, allowed, q.Qtype)
	switch {
	case !allowed:
		return nil, names.ErrNoSuchName
	case wantsAddress && local != nil:
		return addressRecords(header, s.standIns.Address(name), slices.ContainsFunc(local, netip.Addr.Is6)), nil
	case wantsAddress:
		resolve := s.resolver.Addresses
		if q.Qtype == dns.TypeAAAA {
			resolve = s.resolver.Recent
		}
		addresses, err := s.lookUp(ctx, name, resolve)
		if len(addresses) == 0 {
			return nil, err
		}
		return addressRecords(header, s.standIns.Address(name), slices.ContainsFunc(addresses, netip.Addr.Is6)), nil
	case local != nil || slices.Contains(withAddresses, q.Qtype):
		return nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	return s.resolver.Records(ctx, name, q.Qtype)
}

// withAddresses are the types of query whose answers could lead a client past the stand-ins.
var withAddresses = []uint16{dns.TypeHTTPS, dns.TypeSVCB, dns.TypeANY, dns.TypeAXFR, dns.TypeIXFR}

// logLookup counts the two queries of one lookup, for IPv4 and IPv6, once.
func (s *server) logLookup(name string, allowed bool, kind uint16) {
	entry, count := gateway.Connection{Host: name, Protocol: gateway.Lookup, Allowed: allowed}, 1
	if !allowed {
		entry.Flag = flag(name)
	}
	if kind == dns.TypeAAAA {
		count = 0
	}
	s.log.add(entry, count)
}

// addressRecords has an IPv4 stand-in even for a name without such an address, because the gateway
// connects over either version.
func addressRecords(header dns.RR_Header, standIn netip.Addr, hasIPv6 bool) []dns.RR {
	if header.Rrtype == dns.TypeA {
		return []dns.RR{&dns.A{Hdr: header, A: standIn.AsSlice()}}
	} else if header.Rrtype == dns.TypeAAAA && hasIPv6 {
		return []dns.RR{&dns.AAAA{Hdr: header, AAAA: names.As6(standIn).AsSlice()}}
	}
	return nil
}

func (s *server) reverse(name string, header dns.RR_Header) ([]dns.RR, error) {
	parts := strings.Split(strings.TrimSuffix(name, ".in-addr.arpa"), ".")
	slices.Reverse(parts)
	address, _ := netip.ParseAddr(strings.Join(parts, ".")) // the zero address has no name
	if name, _ := s.standIns.Name(address); name != "" {
		return []dns.RR{&dns.PTR{Hdr: header, Ptr: name + "."}}, nil
	}
	return nil, names.ErrNoSuchName
}

// answerStream serves DNS over TCP.
func (s *server) answerStream(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	stream := &dns.Conn{Conn: conn}
	for query := make([]byte, 1024); conn.SetDeadline(time.Now().Add(lookupTimeout)) == nil; {
		n, err := stream.Read(query)
		if err != nil {
			return
		}
		if _, err := stream.Write(s.answer(ctx, query[:n], true)); err != nil {
			return
		}
	}
}
