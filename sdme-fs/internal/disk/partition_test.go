package disk

import (
	"bytes"
	"testing"
)

func FuzzPartitions(f *testing.F) {
	gpt := make([]byte, 2048)
	copy(gpt[512:], "EFI PART")
	gpt[512+72], gpt[512+80], gpt[512+84], gpt[1024], gpt[1024+32], gpt[1024+40] = 2, 4, 128, 1, 3, 3
	loop := make([]byte, 2048) // an extended partition whose chain leads back to itself
	loop[446+4], loop[446+8], loop[446+12], loop[512+446+12] = 5, 1, 2, 1
	f.Add(gpt)
	f.Add(loop)
	f.Fuzz(func(t *testing.T, disk []byte) {
		parts, _ := Partitions(bytes.NewReader(disk), int64(len(disk)))
		for _, p := range parts {
			if p.Offset < 0 || p.Size <= 0 || p.Offset+p.Size > int64(len(disk)) {
				t.Errorf("%+v is not on the disk", p)
			}
		}
	})
}
