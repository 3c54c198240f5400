module sdme/tests

go 1.26.0

replace sdme/lib => ../lib

require (
	github.com/google/go-containerregistry v0.22.1
	github.com/quasilyte/go-ruleguard/dsl v0.3.23
	github.com/rogpeppe/go-internal v1.16.0
	golang.org/x/sys v0.51.0
	sdme/lib v0.0.0-00010101000000-000000000000
)

require (
	github.com/godbus/dbus/v5 v5.2.4 // indirect
	github.com/moby/sys/mountinfo v0.7.3 // indirect
	golang.org/x/tools v0.49.0 // indirect
)
