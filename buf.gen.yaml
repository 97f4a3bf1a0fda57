version: v2
plugins:
  - local: node_modules/.bin/protoc-gen-es
    out: src
    opt: [target=ts, import_extension=ts, elide_plugin_version=true]
