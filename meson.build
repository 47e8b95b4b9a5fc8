project('ngme', 'c', 'cython', version: '0.1.0', meson_version: '>=1.3',
        default_options: ['buildtype=release', 'c_std=gnu11'])

py = import('python').find_installation(pure: false)
cc = meson.get_compiler('c')
if cc.get_argument_syntax() != 'gcc'
  error('ngme needs GCC or Clang, whose vector types its kernels use')
endif

cython_args = ['-I', meson.project_source_root() / 'src', '-X', 'language_level=3,boundscheck=False,'
               + 'wraparound=False,initializedcheck=False,cdivision=True,cpow=True,infer_types=False']

# The kernels are specialised for small states by inlining with constant sizes and unrolling.
c_args = ['-DCYTHON_INLINE=inline __attribute__((always_inline))'] + cc.get_supported_arguments(
  '-fno-math-errno', '-fno-trapping-math', '-ffp-contract=fast', '-fno-strict-aliasing',
  '-fno-tree-loop-distribute-patterns', '-fno-tree-vectorize', '-fno-unswitch-loops',
  '--param=max-completely-peeled-insns=1000', '-Wno-psabi',
  '-Wno-maybe-uninitialized')

# The kernels are compiled once for each instruction set, with these flags. The one to use is chosen at import.
builds = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and not get_option('portable')
  builds += {'avx2': ['-mavx2', '-mfma'], 'avx512': ['-mavx2', '-mfma', '-mavx512f', '-mavx512dq']}
endif
only_build = get_option('only_build')
if only_build != ''
  builds = {only_build: builds[only_build]}
endif

# Each is [folder, name, compiler flags].
extensions = [
  ['ngme_core', '_cpu', []],
  ['ngme_core', '_delimited', []],
  ['ngme_core', '_mesh', []],
  ['ngme_core', '_subjects', []],
  ['ngme_core', '_sparse', []],
]
foreach name, flags : builds
  extensions += [['ngme_core/lanes', '_' + name, flags]]
endforeach

c_args += get_option('portable') ? ['-DNGME_PORTABLE'] : []

foreach extension : extensions
  py.extension_module(extension[1], 'src' / extension[0] / extension[1] + '.pyx',
                      c_args: c_args + extension[2], cython_args: cython_args,
                      include_directories: 'src/ngme_core/lanes/vectors', dependencies: cc.find_library('m', required: false),
                      install: true, subdir: extension[0])
endforeach

install_subdir('src/ngme', install_dir: py.get_install_dir())
install_subdir('src/ngme_core', install_dir: py.get_install_dir())
