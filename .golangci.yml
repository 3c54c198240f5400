version: "2"
run:
  tests: true
linters:
  default: standard
  enable: [errorlint, gocritic, lll, misspell, nilnesserr, revive, unconvert, usestdlibvars, wastedassign]
  settings:
    errorlint:
      # System calls return a bare errno, which is compared as one.
      comparison: false
    gocritic:
      disable-all: true
      enabled-checks: [ruleguard]
      settings:
        ruleguard:
          failOn: all
          rules: ${base-path}/tests/lint/rules.go
    lll:
      line-length: 120
      tab-width: 4
    misspell:
      # An ELF relocation with an addend.
      ignore-rules: [rela]
    staticcheck:
      # QF are suggestions for an editor, and no findings.
      checks: [all, "-QF*", -ST1000, -ST1003]
    revive:
      rules:
        - name: exported
          arguments: [disable-checks-on-methods]
        - name: package-comments
        - name: context-as-argument
        - name: error-strings
        - name: indent-error-flow
          disabled: true
        - name: unused-parameter
        - name: var-naming
  exclusions:
    presets: [std-error-handling]
    rules:
      # A struct tag cannot be wrapped.
      - linters: [lll]
        source: '^\s*Where +`'
      # Their comments say only what to use instead.
      - linters: [revive, staticcheck]
        path: deprecated\.go
formatters:
  enable: [gofmt]
