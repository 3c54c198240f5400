package link

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"sdme/lib/gateway"
	"sdme/lib/tree"
	"sdme/sdme-gateway/internal/packet"
)

// Sockets are all the files that the gateway works with. None of them needs a privilege once it is open.
type Sockets struct {
	Dir, Log, Control *os.File
	// SYNs is a packet socket that gets the first packet of each TCP connection.
	SYNs *os.File
	// TCP and UDP get all traffic, and Raw sends whole IP packets. Each has IPv4 first, and then IPv6
	// if the kernel has that.
	TCP, UDP, Raw []*os.File
	// Proxies listen on the container's loopback.
	Proxies []*os.File
}

const backlog = 4096

func (s *Sockets) openFiles() (err error) {
	in := func(name string) string { return filepath.Join(tree.FDPath(s.Dir), name) }
	if s.Log, err = os.OpenFile(in(gateway.LogFile), os.O_RDWR|os.O_CREATE, 0o600); err != nil {
		return err
	}
	_ = os.Remove(in(gateway.ControlFile)) // an earlier gateway's; if it stays, the next call fails
	s.Control, err = socket(unix.AF_UNIX, unix.SOCK_STREAM, 0, nil, &unix.SockaddrUnix{Name: in(gateway.ControlFile)})
	return err
}

// option is a socket option with a number as its value.
type option struct{ level, name, value int }

// socket opens a socket, and binds it unless the address is nil. A stream socket then listens.
func socket(domain, kind, protocol int, options []option, address unix.Sockaddr) (*os.File, error) {
	fd, err := unix.Socket(domain, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return nil, os.NewSyscallError("socket", err)
	}
	for _, o := range options {
		failed := unix.SetsockoptInt(fd, o.level, o.name, o.value)
		if failed == unix.EPERM && o.name == unix.SO_RCVBUFFORCE { // the host is itself in a user namespace
			failed = unix.SetsockoptInt(fd, o.level, unix.SO_RCVBUF, o.value)
		}
		err = errors.Join(err, os.NewSyscallError("setsockopt", failed))
	}
	if err == nil && address != nil {
		err = os.NewSyscallError("bind", unix.Bind(fd, address))
	}
	if err == nil && kind == unix.SOCK_STREAM {
		err = os.NewSyscallError("listen", unix.Listen(fd, backlog))
	}
	if err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), "socket"), nil
}

// open opens the sockets of the gateway's namespace, which this thread is in.
func (s *Sockets) open(veth int, families []Family) error {
	buffer := option{unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4 << 20}
	for _, f := range families {
		domain, address := unix.AF_INET, unix.Sockaddr(&unix.SockaddrInet4{Port: port})
		options := []option{{unix.SOL_IP, unix.IP_TRANSPARENT, 1}}
		destination := option{unix.SOL_IP, unix.IP_RECVORIGDSTADDR, 1}
		if f == IPv6 {
			domain, address = unix.AF_INET6, &unix.SockaddrInet6{Port: port}
			options = []option{{unix.SOL_IPV6, unix.IPV6_TRANSPARENT, 1}, {unix.SOL_IPV6, unix.IPV6_V6ONLY, 1}}
			destination = option{unix.SOL_IPV6, unix.IPV6_RECVORIGDSTADDR, 1}
		}
		tcp, err1 := socket(domain, unix.SOCK_STREAM, 0, options, address)
		udp, err2 := socket(domain, unix.SOCK_DGRAM, 0, append(options, destination, buffer), address)
		raw, err3 := socket(domain, unix.SOCK_RAW, unix.IPPROTO_RAW, nil, nil)
		if err := errors.Join(err1, err2, err3); err != nil {
			return err
		}
		// Its connections inherit this. If it fails, they are only slower.
		_ = unix.SetsockoptString(int(tcp.Fd()), unix.IPPROTO_TCP, unix.TCP_CONGESTION, congestionControl)
		s.TCP, s.UDP, s.Raw = append(s.TCP, tcp), append(s.UDP, udp), append(s.Raw, raw)
	}
	var err error
	s.SYNs, err = socket(unix.AF_PACKET, unix.SOCK_DGRAM, 0,
		[]option{buffer, {unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1}}, nil)
	if err != nil {
		return err
	}
	return captureSYNs(int(s.SYNs.Fd()), veth)
}

func captureSYNs(fd, veth int) error {
	program, err := bpf.Assemble(packet.SYNFilter())
	if err != nil {
		return err
	}
	var filter []unix.SockFilter
	for _, i := range program {
		filter = append(filter, unix.SockFilter{Code: i.Op, Jt: i.Jt, Jf: i.Jf, K: i.K})
	}
	err = unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER,
		&unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
	if err != nil {
		return os.NewSyscallError("attach a packet filter", err)
	}
	all := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ALL))
	return os.NewSyscallError("bind", unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: veth}))
}

// listenForProxies skips an address that cannot be had, such as ::1 without IPv6.
func (s *Sockets) listenForProxies(proxies []netip.AddrPort) {
	for _, proxy := range proxies {
		if listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(proxy)); err == nil {
			if file, err := listener.File(); err == nil {
				s.Proxies = append(s.Proxies, file)
			}
			listener.Close()
		}
	}
}

// Enqueue sends the files as one message, whose text is the number of IP versions.
func (s *Sockets) Enqueue(queue *os.File) error {
	var fds []int
	for _, f := range slices.Concat([]*os.File{s.Dir, s.Log, s.Control, s.SYNs}, s.TCP, s.UDP, s.Raw, s.Proxies) {
		fds = append(fds, int(f.Fd()))
	}
	err := unix.Sendmsg(int(queue.Fd()), []byte{byte(len(s.TCP))}, unix.UnixRights(fds...), nil, 0)
	runtime.KeepAlive(s)
	return os.NewSyscallError("pass the sockets on", err)
}

// Peek gets copies of the files that Enqueue sent, and leaves the message for the next gateway.
func Peek(queue *os.File) (*Sockets, error) {
	const maxFiles = 253
	count, rights := []byte{0}, make([]byte, unix.CmsgSpace(4*maxFiles))
	_, n, _, _, err := unix.Recvmsg(int(queue.Fd()), count, rights, unix.MSG_PEEK|unix.MSG_CMSG_CLOEXEC)
	var files []*os.File
	if messages, _ := unix.ParseSocketControlMessage(rights[:n]); err == nil && len(messages) == 1 {
		fds, _ := unix.ParseUnixRights(&messages[0]) // any other message has no files
		for _, fd := range fds {
			files = append(files, os.NewFile(uintptr(fd), "socket"))
		}
	}
	families := int(count[0])
	if families == 0 || len(files) < 4+3*families {
		return nil, errors.New("stdin does not have the sockets that sdme-gateway connect opens")
	}
	s, rest := &Sockets{Dir: files[0], Log: files[1], Control: files[2], SYNs: files[3]}, files[4:]
	s.TCP, s.UDP, s.Raw, s.Proxies = rest[:families], rest[families:2*families], rest[2*families:3*families],
		rest[3*families:]
	return s, nil
}
