package gunzip

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"
)

func zipped(level int, header gzip.Header, parts ...[]byte) []byte {
	var out bytes.Buffer
	w, _ := gzip.NewWriterLevel(&out, level)
	w.Header = header
	for _, part := range parts {
		_, _ = w.Write(part)
		_ = w.Flush()
	}
	_ = w.Close()
	return out.Bytes()
}

// sample returns data with random bytes, bytes so unevenly distributed that some get the longest
// codes, and repeats at every distance.
func sample(seed uint64, size int) (data []byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	for len(data) < size {
		kind, distance := random.IntN(3), 1+random.IntN(1<<random.IntN(16))
		for range random.IntN(1 << random.IntN(14)) {
			switch {
			case kind == 0 && distance <= len(data):
				data = append(data, data[len(data)-distance])
			case kind == 1 && seed%2 == 0:
				data = append(data, byte(random.Uint32()))
			default:
				data = append(data, byte(random.ExpFloat64()*3))
			}
		}
	}
	return data[:size]
}

func TestAnyStreamComesBack(t *testing.T) {
	readers := []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader,
		func(r io.Reader) io.Reader { return r }}
	rapid.Check(t, func(t *rapid.T) {
		var want, stream []byte
		for range rapid.IntRange(1, 3).Draw(t, "members") {
			data := sample(rapid.Uint64().Draw(t, "seed"),
				rapid.IntRange(0, map[bool]int{true: history, false: 3 * outSize}[testing.Short()]).Draw(t, "size"))
			header := rapid.SampledFrom([]gzip.Header{{}, {Name: "a", Comment: "b", Extra: []byte{0, 1, 0}}}).Draw(t,
				"header")
			flush := rapid.IntRange(0, len(data)).Draw(t, "flush")
			want, stream = append(want, data...),
				append(stream, zipped(rapid.IntRange(-2, 9).Draw(t, "level"), header, data[:flush], data[flush:])...)
		}
		stream = append(stream, make([]byte, rapid.IntRange(0, 100).Draw(t, "padding"))...)
		got, err := io.ReadAll(NewReader(readers[rapid.IntRange(0, len(readers)-1).Draw(t,
			"reader")](bytes.NewReader(stream))))
		if err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %d bytes of %d: %v", len(got), len(want), err)
		}
	})
}

func program(t testing.TB) (plain, stream []byte) {
	plain, err := os.ReadFile("/proc/self/exe")
	gnu := exec.Command("gzip")
	gnu.Stdin = bytes.NewReader(plain)
	stream, failed := gnu.Output()
	if err := errors.Join(err, failed); err != nil {
		t.Fatal(err)
	}
	return plain, stream
}

func TestWhatGNUWrites(t *testing.T) {
	want, stream := program(t)
	if got, err := io.ReadAll(NewReader(bytes.NewReader(stream))); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("got %d bytes of %d: %v", len(got), len(want), err)
	}
}

func TestEveryCutIsReported(t *testing.T) {
	data, broken := sample(1, 2000), errors.New("the line broke")
	for _, level := range []int{gzip.NoCompression, gzip.BestCompression} {
		stream := zipped(level, gzip.Header{Name: "name"}, data[:20], data[20:])
		for n := range stream {
			for cause, want := range map[error]error{io.EOF: io.ErrUnexpectedEOF, broken: broken} {
				got, err := io.ReadAll(NewReader(io.MultiReader(bytes.NewReader(stream[:n]), iotest.ErrReader(cause))))
				if err != want || !bytes.HasPrefix(data, got) {
					t.Fatalf("cut at %d of %d gives %d bytes and %v", n, len(stream), len(got), err)
				}
			}
		}
		// A digest is found to be wrong only at the very end.
		if _, err := io.ReadAll(NewReader(io.MultiReader(bytes.NewReader(stream),
			bytes.NewReader(make([]byte, 2*inSize)), iotest.ErrReader(broken)))); err != broken {
			t.Fatalf("an error after the padding gives %v", err)
		}
	}
}

// agree compares with the standard library on one member, whose deflate may be anything.
func agree(t *testing.T, body []byte) {
	stream := slices.Concat(zipped(0, gzip.Header{})[:10], body)
	source := bytes.NewReader(stream)
	theirs, _ := gzip.NewReader(source)
	theirs.Multistream(false)
	want, refused := io.ReadAll(theirs)
	if refused == nil {
		stream = stream[:len(stream)-source.Len()]
	}
	got, err := io.ReadAll(NewReader(bytes.NewReader(stream)))
	if n := min(len(got), len(want)); (err == nil) != (refused == nil) || !bytes.Equal(got[:n], want[:n]) ||
		(err == errChecksum) != (refused == gzip.ErrChecksum) || err == nil && len(got) != len(want) {
		t.Fatalf("%x gives %d bytes and %v, want %d and %v", body, len(got), err, len(want), refused)
	}
}

func bodies() (all [][]byte) {
	for _, level := range []int{gzip.HuffmanOnly, gzip.NoCompression, gzip.BestCompression} {
		all = append(all, zipped(level, gzip.Header{}, []byte("abcabcabcabc"), sample(3, 600))[10:])
	}
	return all
}

func TestEveryFlippedBit(t *testing.T) {
	for _, body := range bodies() {
		for bit := range 8 * len(body) {
			body[bit/8] ^= 1 << (bit % 8)
			agree(t, body)
			body[bit/8] ^= 1 << (bit % 8)
		}
	}
}

func FuzzInflate(f *testing.F) {
	for _, body := range bodies() {
		f.Add(body)
	}
	f.Fuzz(agree)
}

func BenchmarkInflate(b *testing.B) {
	plain, stream := program(b)
	b.SetBytes(int64(len(plain)))
	for b.Loop() {
		if _, err := io.Copy(io.Discard, NewReader(bytes.NewReader(stream))); err != nil {
			b.Fatal(err)
		}
	}
}
