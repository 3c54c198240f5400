package elfgen

var (
	sysChdir       = call{80, 49}
	sysClone       = call{56, 220}
	sysCloseRange  = call{436, 436}
	sysExecve      = call{59, 221}
	sysExit        = call{231, 94}
	sysFcntl       = call{72, 25}
	sysFstat       = call{5, 80}
	sysFstatat     = call{262, 79}
	sysIoctl       = call{16, 29}
	sysKill        = call{62, 129}
	sysMount       = call{165, 40}
	sysOpenat      = call{257, 56}
	sysPrctl       = call{157, 167}
	sysSetgid      = call{106, 144}
	sysSetgroups   = call{116, 159}
	sysSetns       = call{308, 268}
	sysSetsid      = call{112, 157}
	sysSetuid      = call{105, 146}
	sysSigprocmask = call{14, 135}
	sysSigwait     = call{128, 137}
	sysUnshare     = call{272, 97}
	sysWait4       = call{61, 260}
	sysWrite       = call{1, 64}
)

// These constants are the same on both architectures.
const (
	atCWD             = -100
	cloneNewIPC       = 0x08000000
	cloneNewNS        = 0x00020000
	cloneNewPID       = 0x20000000
	closeRangeCloexec = 4
	eINTR             = 4
	eNOENT            = 2
	eNOTDIR           = 20
	eNXIO             = 6
	fDupFD            = 0
	fDupFDCloexec     = 1030
	msBind            = 0x1000
	msNoSuidDevExec   = 0xe
	msReadOnly        = 0x1
	msRec             = 0x4000
	msRemount         = 0x20
	msSlave           = 0x80000
	oCloexec          = 0x80000
	oWriteOnly        = 1
	prCapBsetDrop     = 24
	prSetPDeathSig    = 1
	sigChld           = 17
	sigKill           = 9
	sigSetMask        = 2
	tiocSCTTY         = 0x540e
	wNoHang           = 1
)
