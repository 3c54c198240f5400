module sdme/sdme-diff

go 1.26.0

require (
	github.com/aymanbagabas/go-udiff v0.4.2
	golang.org/x/sys v0.50.0
	sdme/lib v0.0.0
)

require (
	github.com/godbus/dbus/v5 v5.2.4 // indirect
	github.com/moby/sys/mountinfo v0.7.3 // indirect
	github.com/moby/sys/user v0.5.0 // indirect
	github.com/pelletier/go-toml/v2 v2.4.3 // indirect
	github.com/peterbourgon/ff/v3 v3.4.0 // indirect
	golang.org/x/term v0.48.0 // indirect
)

replace sdme/lib => ../lib
