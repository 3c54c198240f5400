package elfgen

import (
	"debug/elf"
	"encoding/binary"
)

const (
	headerSize, segmentSize, symbolSize, relocationSize = 64, 56, 24, 24
	// page is the largest page size of either architecture.
	page = 0x10000
)

func pack(parts ...any) (out []byte) {
	for _, part := range parts {
		out, _ = binary.Append(out, le, part) // each has a fixed size
	}
	return out
}

func header(arch Arch, kind elf.Type, entry int, segments ...elf.Prog64) []byte {
	segments = append(segments, elf.Prog64{Type: uint32(elf.PT_GNU_STACK), Flags: uint32(elf.PF_R | elf.PF_W)})
	return pack(elf.Header64{
		Ident: [16]byte{0x7f, 'E', 'L', 'F', byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)},
		Type:  uint16(kind), Machine: uint16(map[Arch]elf.Machine{AMD64: elf.EM_X86_64, ARM64: elf.EM_AARCH64}[arch]),
		Version: uint32(elf.EV_CURRENT), Entry: uint64(entry),
		Phoff: headerSize, Ehsize: headerSize, Phentsize: segmentSize, Phnum: uint16(len(segments)),
	}, segments)
}

func segment(kind elf.ProgType, flags elf.ProgFlag, offset, address, size int) elf.Prog64 {
	return elf.Prog64{
		Type: uint32(kind), Flags: uint32(flags), Off: uint64(offset), Vaddr: uint64(address), Paddr: uint64(address),
		Filesz: uint64(size), Memsz: uint64(size), Align: page,
	}
}

// executable returns a static ELF binary with one segment, which starts at its first instruction.
func executable(arch Arch, p *program) []byte {
	const base, start = 0x400000, headerSize + 2*segmentSize
	code, data := p.link()
	return pack(header(arch, elf.ET_EXEC, base+start,
		segment(elf.PT_LOAD, elf.PF_R|elf.PF_X, 0, base, start+len(code)+len(data))), code, data)
}

type export struct {
	name string
	at   label
}

// sharedObject is a library with one import, which any libc has. So it needs none by name.
//
//	read, execute:  headers, symbols, relocation, hash table, names, code
//	read, write:    the import's address, dynamic section
func sharedObject(arch Arch, p *program, exports []export, imported label) []byte {
	align := func(n int) int { return (n + 15) &^ 15 }
	count := 2 + len(exports)
	names := append([]byte{0}, imported+"\x00"...)
	for _, e := range exports {
		names = append(names, e.name+"\x00"...)
	}
	// The hash table has one bucket, whose chain runs through every symbol.
	hash := []uint32{1, uint32(count), uint32(count - 1), 0}
	for i := range count - 1 {
		hash = append(hash, uint32(i))
	}
	symbolsAt := headerSize + 4*segmentSize
	relocationAt := symbolsAt + count*symbolSize
	hashAt := relocationAt + relocationSize
	namesAt := hashAt + 4*len(hash)
	codeAt := align(namesAt + len(names))
	slotAt := align(codeAt + len(p.code))
	p.labels[imported] = page + slotAt - codeAt
	code, _ := p.link()

	function := elf.ST_INFO(elf.STB_GLOBAL, elf.STT_FUNC)
	symbols, name := []elf.Sym64{{}, {Name: 1, Info: function}}, 2+len(imported)
	for _, e := range exports {
		symbols = append(symbols, elf.Sym64{
			Name: uint32(name), Info: function, Shndx: 1, Value: uint64(codeAt + p.labels[e.at]),
		})
		name += len(e.name) + 1
	}
	kind := map[Arch]uint32{AMD64: uint32(elf.R_X86_64_GLOB_DAT), ARM64: uint32(elf.R_AARCH64_GLOB_DAT)}[arch]
	entry := func(tag elf.DynTag, value int) elf.Dyn64 { return elf.Dyn64{Tag: int64(tag), Val: uint64(value)} }
	dynamic := pack([]elf.Dyn64{
		entry(elf.DT_HASH, hashAt), entry(elf.DT_STRTAB, namesAt), entry(elf.DT_STRSZ, len(names)),
		entry(elf.DT_SYMTAB, symbolsAt), entry(elf.DT_SYMENT, symbolSize),
		entry(elf.DT_RELA, relocationAt), entry(elf.DT_RELASZ, relocationSize), entry(elf.DT_RELAENT, relocationSize),
		{},
	})
	return pack(
		header(arch, elf.ET_DYN, 0,
			segment(elf.PT_LOAD, elf.PF_R|elf.PF_X, 0, 0, slotAt),
			segment(elf.PT_LOAD, elf.PF_R|elf.PF_W, slotAt, page+slotAt, 8+len(dynamic)),
			segment(elf.PT_DYNAMIC, elf.PF_R|elf.PF_W, slotAt+8, page+slotAt+8, len(dynamic))),
		symbols, elf.Rela64{Off: uint64(page + slotAt), Info: elf.R_INFO(1, kind)}, hash,
		names, make([]byte, codeAt-namesAt-len(names)),
		code, make([]byte, slotAt-codeAt-len(code)+8),
		dynamic)
}
