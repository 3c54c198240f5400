version: "2"
run:
  tests: true
linters:
  default: standard
  enable: [errorlint, gocritic, misspell, nilnesserr, revive, unconvert, usestdlibvars, wastedassign]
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
formatters:
  enable: [gofmt]
