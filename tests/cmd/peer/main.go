// Command peer is both ends of the gateway's benchmark. A client prints its time in seconds.
//
//	peer serve | download | upload | connect | hold  ADDRESS
package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"strconv"
	"time"
)

const (
	streamSize = 1 << 30
	held       = 10000
	rounds     = 500
)

func main() {
	if err := run(os.Args[1], os.Args[2]); err != nil {
		fmt.Fprintln(os.Stderr, "peer:", err)
		os.Exit(1)
	}
}

func run(what, address string) error {
	began, times := time.Now(), map[string]int{"connect": rounds, "hold": held}[what]
	if count, err := strconv.Atoi(os.Getenv("COUNT")); err == nil {
		times = count
	}
	if what == "serve" {
		return serve(address)
	}
	var open []net.Conn
	for range max(times, 1) {
		conn, err := net.Dial("tcp", address)
		if err != nil {
			return err
		}
		if err := request(conn, what[0]); err != nil {
			return err
		}
		if open = append(open, conn); what != "hold" {
			conn.Close()
		}
	}
	if what == "hold" {
		fmt.Println(len(open))
		time.Sleep(time.Hour)
		runtime.KeepAlive(open)
	}
	_, err := fmt.Println(time.Since(began).Seconds() / float64(max(times, 1)))
	return err
}

// request sends the first letter of what is wanted. The server repeats it when all data has arrived.
func request(conn net.Conn, kind byte) error {
	if _, err := conn.Write([]byte{kind}); err != nil {
		return err
	}
	if err := stream(conn, kind == 'u', kind == 'd'); err != nil {
		return err
	}
	_, err := io.ReadFull(conn, []byte{0})
	return err
}

func stream(conn net.Conn, send, receive bool) (err error) {
	if !send && !receive {
		return nil
	}
	buf := make([]byte, 128<<10)
	for done := 0; done < streamSize && err == nil; done += len(buf) {
		if send {
			_, err = conn.Write(buf)
		} else {
			_, err = io.ReadFull(conn, buf)
		}
	}
	return err
}

func serve(address string) error {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			return err
		}
		go func() {
			defer conn.Close()
			kind := []byte{0}
			if _, err := conn.Read(kind); err == nil && stream(conn, kind[0] == 'd', kind[0] == 'u') == nil {
				_, _ = conn.Write(kind) // the client reports a failure
				_, _ = conn.Read(kind)
			}
		}()
	}
}
